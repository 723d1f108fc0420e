from .beamforming.search import Beams as Beams
