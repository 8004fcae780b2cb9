"""The remedy for a poor sampling rule: fitting a better one."""
