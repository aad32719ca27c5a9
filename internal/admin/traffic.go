package admin

func (r router) traffic() {}

func (a *Admin) handleTraffic() {}
