package api_test

import (
	"context"
	"fmt"
	"log"

	"github.com/kelpie/kelpie/api"
)

func Example() {
	ctx, node := context.Background(), api.Client{Dir: "/var/lib/kelpie"}
	q := api.NewVolume{Name: "db", SizeBytes: 10 << 30, Scheme: api.Scheme{Copies: 3}}
	switch volume, err := api.CreateVolume.Call(ctx, node, q); {
	case api.Is(err, api.Conflict):
		fmt.Println("refused:", err)
	case err != nil:
		log.Fatal(err)
	default:
		fmt.Println(volume.URIs[0])
	}
}
