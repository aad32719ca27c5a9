package replica

import "github.com/kelpie/kelpie/internal/store"

// Stores returns the stores of this node's disks, also of those that were added late.
func (s *Service) Stores() (stores []*store.Store) {
	for _, d := range s.Disks() {
		stores = append(stores, d.store)
	}
	return stores
}
