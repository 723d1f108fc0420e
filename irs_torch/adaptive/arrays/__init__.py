"""Readings that are arrays (users, rows): a trace, CSI, or a value for each receiver.

``streams`` reduces each user's rows to a few scalar readings, which the ordinary live fit takes.
``served`` is the goal over all users.
"""
