"""`Game`, its checks, flows, values and exploitability."""
