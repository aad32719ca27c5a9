package api

// Reconnect names a volume that has grown, and a libvirt domain that uses it.
type Reconnect struct {
	Name       string `json:"name"`
	DomainUUID string `json:"domain_uuid"`
}

// ReconnectVolume ends the connection that the domain's QEMU has on this node's
// socket, if it is from before the volume grew. QEMU learns the new size when it
// reconnects. Until then its requests fail, so the disk must be set to pause on errors.
var ReconnectVolume = post[Reconnect, None]("volume/reconnect", changeTimeout)

// GetNBDURIs returns the ways into this node, as NBD URIs that name no export.
// They tell which of a domain's disks are the node's.
var GetNBDURIs = get[[]string]("node/nbd-uris")
