package volume

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"time"
)

const (
	visitsVersion = 1
	// saveWait is how long a connection waits for one write of the file. A node whose
	// directory is full or frozen still serves.
	saveWait = time.Second
	// saveRetry is the pause after a failure to write it.
	saveRetry = 5 * time.Second
)

type visitsFile struct {
	Version int
	Visits  []visit
}

func openGuestbook(node *Config) *guestbook {
	b := &guestbook{node: node, dirty: make(chan struct{}, 1), visits: map[visitor]*visit{}, saved: make(chan struct{})}
	visits, err := b.read()
	if err != nil {
		node.Log.Warn("clients from before this start will be taken for new ones", "error", err)
	}
	for _, at := range visits {
		at.cutOff = true
		b.visits[at.visitor] = &at
	}
	return b
}

func (b *guestbook) read() ([]visit, error) {
	data, err := b.node.Visits.Read()
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var file visitsFile
	if err := json.Unmarshal(data, &file); err != nil {
		return nil, err
	}
	if file.Version != visitsVersion {
		return nil, fmt.Errorf("it has format %d, and this release reads %d", file.Version, visitsVersion)
	}
	return file.Visits, nil
}

// follow has the visits follow the catalog until ctx ends. It never waits for the file.
func (b *guestbook) follow(ctx context.Context) {
	for {
		news := b.node.Catalog.State().Superseded()
		b.witness()
		select {
		case <-news:
		case <-ctx.Done():
			return
		}
	}
}

// keep has the file follow the visits until ctx ends.
func (b *guestbook) keep(ctx context.Context) {
	var retry <-chan time.Time
	for {
		select {
		case <-b.dirty:
		case <-retry:
		case <-ctx.Done():
			if len(b.dirty) == 0 {
				return
			}
			<-b.dirty
		}
		err := b.write()
		if err == nil {
			retry = nil
			continue
		}
		if retry == nil {
			b.node.Log.Warn("cannot record which volumes clients have open", "error", err)
		}
		retry = time.After(saveRetry)
	}
}

// write also forgets the processes that have ended without a goodbye.
func (b *guestbook) write() error {
	file := visitsFile{Version: visitsVersion}
	b.mu.Lock()
	for who, at := range b.visits {
		if at.connections == 0 && gone(who.Client) {
			delete(b.visits, who)
		} else {
			file.Visits = append(file.Visits, *at)
		}
	}
	defer close(b.saved)
	b.saved = make(chan struct{})
	b.mu.Unlock()

	b.writing.Store(new(time.Now()))
	defer b.writing.Store(nil)
	data, err := json.Marshal(file)
	if err != nil {
		return err
	}
	return b.node.Visits.Write(data)
}

// awaitSaved returns at once if saved is nil.
func (g *Gateway) awaitSaved(saved <-chan struct{}) {
	if saved == nil {
		return
	}
	wait, began := saveWait, g.guests.writing.Load()
	if began != nil {
		wait -= time.Since(*began)
	}
	select {
	case <-saved:
	case <-time.After(wait):
	case <-g.ctx.Done():
	}
}
