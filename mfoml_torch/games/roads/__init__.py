"""Road networks: `dynamic_routing`, its tables, the length and number of its steps, and the traffic."""
