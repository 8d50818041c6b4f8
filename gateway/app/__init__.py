"""The programs: the daemon, `replay`, the demo and the command line. They join the other parts."""
