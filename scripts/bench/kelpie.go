package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/kelpie/kelpie/api"
)

const kelpieName = "kelpie"

// kelpie is a cluster of nodes with every default. Clients use n1.
type kelpie struct {
	program, dir string
	layout
	running map[string]*exec.Cmd
}

// names lists the nodes. The one that holds no copy is in addition.
func (k *kelpie) names() (names []string) {
	for i := range k.nodes {
		names = append(names, fmt.Sprint("n", i+1))
	}
	if k.remote {
		names = append(names, fmt.Sprint("n", k.nodes+1))
	}
	return names
}

func (k *kelpie) start(ctx context.Context) error {
	if err := k.serve(ctx); err != nil {
		return err
	}
	if _, err := k.ask(ctx, "n1", "cluster", "init"); err != nil {
		return err
	}
	token, err := k.ask(ctx, "n1", "cluster", "token")
	if err != nil {
		return err
	}
	for _, name := range k.names()[1:] {
		if _, err := k.ask(ctx, name, "cluster", "join", token); err != nil {
			return err
		}
	}
	if err := k.settle(ctx); err != nil || !k.remote {
		return err
	}
	return k.settle(ctx, []string{"node", "drain", "n1"})
}

// serve starts the nodes, and waits until each answers.
func (k *kelpie) serve(ctx context.Context) error {
	k.running = map[string]*exec.Cmd{}
	for _, name := range k.names() {
		log, err := os.Create(filepath.Join(k.dir, name+".log"))
		if err != nil {
			return err
		}
		cmd := command(context.WithoutCancel(ctx), nil, k.program, "serve", "--dir", filepath.Join(k.dir, name), "--name", name, "--listen", "127.0.0.1:0")
		cmd.Stdout, cmd.Stderr = log, log
		if err := errors.Join(cmd.Start(), log.Close()); err != nil {
			return err
		}
		k.running[name] = cmd
	}
	for _, name := range k.names() {
		client := api.Client{Dir: filepath.Join(k.dir, name), Patience: 20 * time.Second}
		if _, err := api.GetStatus.Call(ctx, client, api.None{}); err != nil {
			log, _ := os.ReadFile(client.Dir + ".log") // It only adds to the error.
			return fmt.Errorf("node %s did not start: %w\n%s", name, err, tail(log))
		}
	}
	return nil
}

// stop kills the nodes. That loses nothing which they have acknowledged.
func (k *kelpie) stop() error {
	for _, cmd := range k.running {
		_ = cmd.Process.Kill() // It may have died.
	}
	for _, cmd := range k.running {
		_ = cmd.Wait() // It reports the kill.
	}
	k.running = nil
	return nil
}

func (k *kelpie) ask(ctx context.Context, node string, args ...string) (string, error) {
	out, _, err := execute(ctx, []string{"KELPIE_DIR=" + filepath.Join(k.dir, node)}, append([]string{k.program}, args...)...)
	return strings.TrimSpace(string(out)), err
}

// settle runs commands on n1, and waits until the cluster is healthy and at rest.
func (k *kelpie) settle(ctx context.Context, commands ...[]string) error {
	for _, args := range append(commands, []string{"cluster", "wait", "--timeout", "2m"}) {
		if _, err := k.ask(ctx, "n1", args...); err != nil {
			return err
		}
	}
	return nil
}

func (k *kelpie) create(ctx context.Context, volume string, size int64) error {
	return k.settle(ctx, []string{"volume", "create", volume, strconv.FormatInt(size, 10), "--copies", strconv.Itoa(k.copies())})
}

func (k *kelpie) clone(ctx context.Context, parent, volume string) error {
	return k.settle(ctx, []string{"snapshot", "create", parent + "@filled"}, []string{"volume", "clone", parent + "@filled", volume})
}

// forget restarts the nodes, which have no other way to empty their caches.
func (k *kelpie) forget(ctx context.Context) error {
	if err := errors.Join(k.stop(), k.serve(ctx)); err != nil {
		return err
	}
	return k.settle(ctx)
}

func (k *kelpie) engine(volume string) []string {
	return []string{"ioengine=nbd", "uri=nbd+unix:///" + volume + "?socket=" + filepath.Join(k.dir, "n1", "nbd.sock")}
}

func (k *kelpie) environment() []string { return nil }

func (k *kelpie) daemons() (map[string]int, error) {
	pids := map[string]int{}
	for name, cmd := range k.running {
		pids[name] = cmd.Process.Pid
	}
	return pids, nil
}
