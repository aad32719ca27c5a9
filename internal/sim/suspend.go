package sim

// Suspend puts a node's host to sleep: it is cut off, and its monotonic clock stands
// still. After resume it is awake and still cut off, until the story heals the network.
// Its goroutines and timers go on meanwhile, so send it no requests.
func (c *Cluster) Suspend(name string) (resume func()) {
	c.Tracef("%s is suspended", name)
	c.Net.Isolate(name)
	return c.Node(name).clock.Suspend()
}
