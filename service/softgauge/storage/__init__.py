"""What outlives the process: checkpoints, samples, the audit trail and history."""
