"""The physics (docs/model.md): the ``surface``, its ``sector`` of angles and the ``signal`` model.
``propagation`` gives a path's response, ``hardware`` states and settings, ``patterns`` fixed W.
"""
