package guest

import (
	"encoding/json"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

// agentChannel takes the directory for its socket.
const agentChannel = `<channel type='unix'>
  <source mode='bind' path='%s/agent'/><target type='virtio' name='org.qemu.guest_agent.0'/>
</channel>`

func (s scene) awaitAgent() {
	await(s.t, "the agent", func() bool { return strings.Contains(s.guest.virsh("dumpxml"), "state='connected'") })
}

func (s scene) checkGuestIs(state string) {
	s.t.Helper()
	rig.Contains(s.t, s.guest.virsh("qemu-agent-command", `{"execute": "guest-fsfreeze-status"}`), state)
}

func (s scene) snapshotIsFrozen() {
	t, name := s.t, s.guest.name
	s.awaitAgent()
	s.mount("log")
	s.guest.run("echo unsynced >/note", "echo unsynced >/mnt/note")
	rig.Contains(t, s.run("snapshot", "create", "--domain", name, "clean"), "system@clean", "log@clean", "were frozen")
	s.checkGuestIs("thawed")
	for _, fileSystem := range []string{extractRoot(t, s.node, "system@clean"), extract(t, s.node, "log@clean")} {
		checkUnmounted(t, fileSystem)
		rig.Contains(t, rig.Run(t, "/sbin/debugfs", "-R", "cat /note", fileSystem), "unsynced")
	}

	s.guest.run("touch /mnt/more", "sync")
	rig.Contains(t, s.run("snapshot", "create", "--domain", name, "rough", "--no-freeze"), "power cut")
	checkInterrupted(t, extract(t, s.node, "log@rough"))
	s.detach("log")
}

func (s scene) snapshotAlwaysThaws() {
	t, name := s.t, s.guest.name
	s.try("snapshot", "create", "--domain", name, "clean").Want(t, 1, "clean")
	s.checkGuestIs("thawed")

	// Except what someone else has frozen.
	s.guest.virsh("domfsfreeze")
	s.try("snapshot", "create", "--domain", name, "second").Want(t, 1, "--no-freeze")
	s.checkGuestIs("frozen")
	s.guest.virsh("domfsthaw")

	// The node hangs, libvirtd dies, and the operator presses Ctrl-C over and over.
	dir, asked := s.hangingNode()
	command := rig.Start(t, s.host.kelpie(dir, "snapshot", "create", "--domain", name, "never")...)
	rig.Await(t, "the request for snapshots", func() bool { return len(asked) > 0 })
	s.checkGuestIs("frozen")
	s.host.killLibvirtd()
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		command.Signal(signal)
	}
	s.host.startLibvirtd()
	command.Wait().Want(t, 1, "gave up on the snapshots")
	s.checkGuestIs("thawed")
}

// hangingNode returns the directory of a node that says where the real one listens,
// and answers nothing else.
func (s scene) hangingNode() (dir string, asked chan struct{}) {
	dir, asked = rig.Dir(s.t), make(chan struct{}, 1)
	listener, err := net.Listen("unix", api.SocketPath(dir))
	rig.Check(s.t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			_ = json.NewEncoder(w).Encode([]string{s.node.URI("")})
			return
		}
		asked <- struct{}{}
		<-s.t.Context().Done()
	})}}
	server.Start()
	s.t.Cleanup(server.Close)
	return dir, asked
}
