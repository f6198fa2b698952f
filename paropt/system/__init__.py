"""What paropt asks of the system: process trees, CPUs, memory, exit codes, whose file it is."""
