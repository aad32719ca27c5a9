package admin

func (r router) reconnects() {}
