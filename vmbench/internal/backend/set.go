package backend

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/hypervisor"
	"github.com/kelpie/kelpie/internal/units"
)

// atOnce is how many disks are made or removed at a time. Each may take a process.
const atOnce = 8

// Disk is one VM's storage.
type Disk struct {
	Name        string
	Began, Made time.Time
	CopiedBytes int64

	mayExist bool
}

// Set is a fleet's disks.
type Set struct {
	Disks   []Disk
	backend *Backend
}

// NewSet names count disks, prefix-1 and so on, and makes none.
func (b *Backend) NewSet(prefix string, count int) *Set {
	s := &Set{Disks: make([]Disk, count), backend: b}
	for i := range s.Disks {
		s.Disks[i].Name = fmt.Sprintf("%s-%d", prefix, i+1)
	}
	return s
}

// Make makes the disks, and calls made after each. Remove is due even if it fails.
func (s *Set) Make(ctx context.Context, made func()) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for i := range s.Disks {
		group.Go(func() (err error) {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			d := &s.Disks[i]
			d.Began = time.Now()
			d.CopiedBytes, err = s.backend.driver.create(ctx, d.Name)
			d.Made, d.mayExist = time.Now(), !isRefusal(err)
			made()
			return err
		})
	}
	return group.Wait()
}

// Remove removes every disk that Make may have made.
func (s *Set) Remove() error {
	giveUp, errs := time.Now().Add(removePatience), make([]error, len(s.Disks))
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i, d := range s.Disks {
		if d.mayExist {
			group.Go(func() error {
				errs[i] = persist(giveUp, func(ctx context.Context) error { return s.backend.driver.remove(ctx, d.Name) })
				return errs[i]
			})
		}
	}
	if group.Wait() == nil {
		return nil
	}
	var left []string
	for i, d := range s.Disks {
		if errs[i] != nil {
			left = append(left, d.Name)
		}
	}
	return leftBehind(s.backend.Name, left, cmp.Or(errs...))
}

func leftBehind(backend string, names []string, cause error) error {
	return fmt.Errorf("cannot clean up: %w\nThen remove these %s disks by hand: %s", cause, backend, units.List(names))
}

// Element describes a disk to a libvirt whose host has a Kelpie node at socket.
// The bus, the cache mode and the handling of errors are the same on every back end.
func (s *Set) Element(i int, socket string, v hypervisor.Version) (*libvirtxml.DomainDisk, error) {
	element, err := hypervisor.Disk(hypervisor.Export{Name: s.Disks[i].Name, Socket: socket}, "vda", v)
	if err == nil {
		s.backend.driver.attach(s.Disks[i].Name, element)
	}
	return element, err
}
