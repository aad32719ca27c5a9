package admin

func (r router) probes() {}

func (a *Admin) handleProbes() {}
