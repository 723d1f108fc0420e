from .lightning import DesignModule as DesignModule
