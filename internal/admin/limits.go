package admin

func (r router) limits() {}
