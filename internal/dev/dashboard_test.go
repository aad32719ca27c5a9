package dev

import (
	"net"
	"testing"
)

func TestDashboardGetsAPortThatIsNeitherUsedNorClaimed(t *testing.T) {
	first, claim, err := claimDashboard("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer claim.Close()
	wantAnother := func(why string) {
		second, claim, err := claimDashboard("127.0.0.1:0")
		if err != nil || second == first {
			t.Fatalf("%s is %s, and got %s, %v", first, why, second, err)
		}
		claim.Close()
	}
	wantAnother("claimed")
	l, err := net.Listen("tcp", first)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	claim.Close()
	wantAnother("in use")
}
