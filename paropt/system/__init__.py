"""What paropt needs from the operating system and the interpreter.

- ``cpus`` counts the CPUs that this process is granted.
- ``process_tree`` finds and kills the descendants of a child process.
- ``helper`` starts a module of paropt in a process of its own.
- ``user_code`` tells the user's modules from installed ones.
"""
