"""What the operating system says of a job's limits and disks."""
