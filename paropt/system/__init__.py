"""What paropt asks of the operating system: process trees, CPUs, exit codes, whose file it is."""
