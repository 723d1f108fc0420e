from .beamforming.search import Beams as Beams
from .pgm import PGM as PGM
