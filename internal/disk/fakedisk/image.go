package fakedisk

import "maps"

// Image is a disk's files at one instant, as an LVM snapshot has them.
type Image struct {
	dirs  map[string]bool
	files map[string]*inode
}

// Image copies all files, with what is not yet synced.
func (d *Disk) Image() Image {
	d.mu.Lock()
	defer d.mu.Unlock()
	return Image{maps.Clone(d.dirs), cloneFiles(d.names)}
}

// Restore ends the boot, and puts an image in place of all files.
func (d *Disk) Restore(image Image) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dirs, d.names = maps.Clone(image.dirs), cloneFiles(image.files)
	d.durable, d.unsynced = maps.Clone(d.names), nil
	d.reboot()
}

func cloneFiles(files map[string]*inode) map[string]*inode {
	clones := make(map[string]*inode, len(files))
	for path, n := range files {
		clones[path] = n.clone()
	}
	return clones
}
