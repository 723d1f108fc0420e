from .module import DesignModule as DesignModule
