package guest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/digitalocean/go-libvirt"

	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// agentEvery is the precision of a boot's time, when the agent is the sign.
	agentEvery = 100 * time.Millisecond
	// An answer that comes too late is lost, so only a ping may be impatient.
	pingSeconds, commandSeconds = 1, 45
)

func (vm *VM) agentAnswers() bool {
	return vm.ask("guest-ping", struct{}{}, new(struct{}), pingSeconds) == nil
}

func (vm *VM) ask(command string, arguments, answer any, seconds int32) error {
	request, err := json.Marshal(map[string]any{"execute": command, "arguments": arguments})
	if err != nil {
		return err
	}
	reply, err := vm.host.QEMUDomainAgentCommand(*vm.domain, string(request), seconds, 0)
	if err != nil {
		return err
	}
	if len(reply) == 0 {
		return errors.New("the guest agent gave an empty answer")
	}
	return json.Unmarshal([]byte(reply[0]), &struct{ Return any }{answer})
}

// isSilence reports whether the agent may only be slow, or yet to start.
func isSilence(err error) bool {
	e, ok := errors.AsType[libvirt.Error](err)
	return ok && (e.Code == uint32(libvirt.ErrAgentUnresponsive) || e.Code == uint32(libvirt.ErrAgentUnsynced))
}

// until asks the agent until its answer is the one that is awaited.
func (vm *VM) until(ctx context.Context, command string, arguments, answer any, done func() bool) error {
	var silence error
	err := poll.Until(ctx, func() (bool, error) {
		if vm.stopped.fired() {
			return false, cmp.Or(vm.stopped.err, errors.New("it powered off"))
		}
		err := vm.ask(command, arguments, answer, commandSeconds)
		if silence = nil; isSilence(err) {
			silence = err
			return false, nil
		}
		return done(), err
	})
	switch {
	case err == nil || ctx.Err() == nil:
		return err
	case silence != nil:
		return fmt.Errorf("%w: %w", vm.whyLate(ctx), silence)
	default:
		return vm.whyLate(ctx)
	}
}

// Run has the guest agent run a program, and returns its output.
func (vm *VM) Run(ctx context.Context, program string, args ...string) ([]byte, error) {
	var process struct {
		PID int `json:"pid"`
	}
	order := map[string]any{"path": program, "arg": args, "capture-output": true}
	if err := vm.until(ctx, "guest-exec", order, &process, func() bool { return true }); err != nil {
		return nil, fmt.Errorf("cannot start %s through the guest agent: %w", program, err)
	}
	var status struct {
		Exited   bool
		ExitCode int
		Signal   int
		Out      []byte `json:"out-data"`
		Err      []byte `json:"err-data"`
	}
	if err := vm.until(ctx, "guest-exec-status", process, &status, func() bool { return status.Exited }); err != nil {
		return nil, err
	}
	if status.Signal != 0 {
		return nil, fmt.Errorf("signal %d ended %s, which may need more --memory", status.Signal, program)
	}
	if status.ExitCode != 0 {
		complaint := bytes.TrimSpace(status.Err[:min(len(status.Err), patternReach)])
		return nil, fmt.Errorf("%s exited with %d: %s", program, status.ExitCode, plain(complaint))
	}
	return status.Out, nil
}
