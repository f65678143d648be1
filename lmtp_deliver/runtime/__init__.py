"""What a running process needs: logs, metrics, its user, and a client's stream."""
