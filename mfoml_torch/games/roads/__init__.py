"""What `dynamic_routing` is made of: its tables, the network, the length and number of steps, and the traffic."""
