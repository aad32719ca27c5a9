package replica

import (
	"encoding/binary"
	"fmt"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// What a node's disks tell the leader about their past.

// backupNote holds a moment, and the backup of the catalog that was made at it.
const backupNote store.Note = "catalog"

type savedBackup struct {
	moment catalog.Moment
	backup catalog.Backup
}

// SaveBackup keeps a backup of the catalog on the disk.
func (d *Disk) SaveBackup(moment catalog.Moment, backup catalog.Backup) error {
	header := binary.LittleEndian.AppendUint64(nil, uint64(moment.Era))
	header = binary.LittleEndian.AppendUint64(header, uint64(moment.Epoch))
	return d.store.SaveNote(backupNote, append(header, backup...))
}

// loadBackup returns a zero one if the disk has none that it can read.
func (d *Disk) loadBackup() savedBackup {
	const headerSize = 16
	p, err := d.store.LoadNote(backupNote)
	if err != nil {
		d.service.log.Warn("cannot read a disk's backup of the catalog", "disk", d.id, "error", err)
	}
	if len(p) < headerSize {
		return savedBackup{}
	}
	moment := catalog.Moment{Era: catalog.Era(binary.LittleEndian.Uint64(p)), Epoch: ids.Epoch(binary.LittleEndian.Uint64(p[8:]))}
	return savedBackup{moment, p[headerSize:]}
}

// Positions returns how far the journals of the disks in service have come.
func (s *Service) Positions() map[ids.Disk]catalog.JournalPosition {
	positions := map[ids.Disk]catalog.JournalPosition{}
	for _, d := range s.Disks() {
		if closed(d.Ready()) {
			positions[d.id] = catalog.JournalPosition(d.store.Position())
		}
	}
	return positions
}

// Inventories returns what each working disk has seen and holds.
func (s *Service) Inventories() (all []catalog.Inventory) {
	for _, d := range s.Disks() {
		if d.store.Err() != nil {
			continue
		}
		inventory := d.inventory()
		if !inventory.Serving {
			inventory.Saved = d.loadBackup().moment
		}
		all = append(all, inventory)
	}
	return all
}

// Backup returns a disk's backup of the catalog.
func (s *Service) Backup(disk ids.Disk) (catalog.Backup, error) {
	d := s.disks.get(disk)
	if d == nil {
		return nil, fmt.Errorf("disk %v is not open on this node", disk)
	}
	return d.loadBackup().backup, nil
}
