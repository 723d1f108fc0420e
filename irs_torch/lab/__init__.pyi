from .boards import BOARDS as BOARDS
from .boards import Board as Board
from .characterization import characterize as characterize
from .meters import METERS as METERS
from .meters import Meter as Meter
from .steering import steer as steer
