package catalog

import (
	"encoding/json"
	"fmt"
	"reflect"

	"github.com/kelpie/kelpie/internal/ids"
)

// Command is one change to the catalog. It applies whole or not at all.
type Command interface {
	// apply changes a draft, which is thrown away if it returns an error.
	apply(draft *State) error
}

// CommandID lets a command that is sent twice apply once.
type CommandID uint64

// Term is one leader's time in office.
type Term uint64

// commands gives each command its stored name.
var commands = map[string]Command{
	"init":            Init{},
	"set":             Set{},
	"set-groups":      SetGroups{},
	"add-token":       AddToken{},
	"add-grant":       AddGrant{},
	"revoke-grant":    RevokeGrant{},
	"add-node":        AddNode{},
	"renew-key":       RenewKey{},
	"announce":        Announce{},
	"set-mode":        SetMode{},
	"remove-node":     RemoveNode{},
	"remove-disk":     RemoveDisk{},
	"recover":         Recover{},
	"eject":           Eject{},
	"revive":          Revive{},
	"abandon":         Abandon{},
	"place":           Place{},
	"join":            Join{},
	"leave":           Leave{},
	"promote":         Promote{},
	"rebase":          Rebase{},
	"reopen":          Reopen{},
	"record-progress": RecordProgress{},
	"relieve":         Relieve{},
	"salvaged":        Salvaged{},
	"create-volume":   CreateVolume{},
	"rename-volume":   RenameVolume{},
	"resize-volume":   ResizeVolume{},
	"limit-volume":    LimitVolume{},
	"delete-volume":   DeleteVolume{},
	"freeze":          Freeze{},
	"resume":          Resume{},
	"delete-snapshot": DeleteSnapshot{},
	"rollback":        Rollback{},
	"close-gaps":      CloseGaps{},
	"clone":           Clone{},
	"flatten":         Flatten{},
	"begin-import":    BeginImport{},
	"begin-restore":   BeginRestore{},
	"finish-load":     FinishLoad{},
	"abort-load":      AbortLoad{},
	"claim":           Claim{},
	"release":         Release{},
	"settle":          Settle{},
}

type envelope struct {
	Version Format
	ID      CommandID
	Name    string
	Body    json.RawMessage
}

// Encode returns c as a log entry with a new id. A retry sends the same entry.
func Encode(c Command) ([]byte, error) {
	body, err := json.Marshal(c)
	if err != nil {
		return nil, err
	}
	for name, known := range commands {
		if reflect.TypeOf(known) == reflect.TypeOf(c) {
			return json.Marshal(envelope{formatOf(c), ids.Random[CommandID](), name, body})
		}
	}
	return nil, fmt.Errorf("%T is not a catalog command", c)
}

// Check refuses an entry that some node could not apply. The leader checks what
// it is sent, since such an entry in the log would stop that node.
func (c *Catalog) Check(entry []byte) error {
	var e envelope
	if json.Unmarshal(entry, &e) == nil {
		if err := c.State().checkInUse(e.Version); err != nil {
			return err
		}
	}
	if _, _, err := decode(entry, c.reads); err != nil {
		return refuse(Invalid, "the leader cannot apply the command: %v", err)
	}
	return nil
}

func decode(entry []byte, reads Format) (CommandID, Command, error) {
	var e envelope
	if err := json.Unmarshal(entry, &e); err != nil {
		return 0, nil, fmt.Errorf("unreadable catalog command: %w", err)
	}
	if err := reads.CheckReads("a catalog command", e.Version); err != nil {
		return 0, nil, err
	}
	known, ok := commands[e.Name]
	if !ok {
		return 0, nil, fmt.Errorf("unknown catalog command %q: upgrade kelpie on this node", e.Name)
	}
	c := reflect.New(reflect.TypeOf(known))
	if err := json.Unmarshal(e.Body, c.Interface()); err != nil {
		return 0, nil, fmt.Errorf("unreadable catalog command %q: %w", e.Name, err)
	}
	return e.ID, c.Elem().Interface().(Command), nil
}

// Unleased is part of every command that takes disks out of in-sync sets. With
// it a leader vouches that their nodes hold no lease, and will be given none
// before the command commits. Its word is good for its own term only.
type Unleased struct{ Term Term }

func (u Unleased) vouchedIn() Term { return u.Term }

func checkTerm(term Term, c Command) error {
	if u, ok := c.(interface{ vouchedIn() Term }); ok && u.vouchedIn() != term {
		return refuse(Outdated, "the leader changed meanwhile")
	}
	return nil
}
