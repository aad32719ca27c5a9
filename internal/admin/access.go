package admin

func (r router) access() {}
