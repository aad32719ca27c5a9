package api

// Reconnect names a volume, and a libvirt domain that uses it.
type Reconnect struct {
	Name       string `json:"name"`
	DomainUUID string `json:"domain_uuid"`
}

// ReconnectVolume ends the connection that the domain's QEMU has on this node's
// socket, if it is from before the volume grew. QEMU learns the new size when it
// reconnects. Until then its requests fail, so the disk must be set to pause on errors.
var ReconnectVolume = post[Reconnect, None]("volume/reconnect", changeTimeout)

// ForgetDisk has this node take a domain's next connection to a volume or NAME@SNAP
// for a new disk, and not for one that returns. The domain must not have that disk.
var ForgetDisk = post[Reconnect, None]("volume/forget-disk", changeTimeout)

// GetNBDURIs returns the ways into this node, as NBD URIs that name no export.
// They tell which of a domain's disks are the node's.
var GetNBDURIs = get[[]string]("node/nbd-uris")
