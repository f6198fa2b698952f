"""The back end that evaluates in worker processes on this machine.

``pool`` is the back end. ``worker`` has both ends of the connection to one worker process, and
``memory_watch`` decides when a worker must be stopped for its use of memory.
"""
