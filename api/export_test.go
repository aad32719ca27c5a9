package api

import "time"

var (
	HastyRoute = post[None, None]("slow", time.Millisecond)
	Explain    = Client.explain
)
