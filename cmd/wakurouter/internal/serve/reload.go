package serve

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/messages"
)

// Hangups delivers SIGHUP. One that comes while the node starts or reloads waits its turn.
type Hangups chan os.Signal

// CatchHangups keeps SIGHUP from ending the process, for the rest of its life.
func CatchHangups() Hangups {
	hangups := make(Hangups, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	return hangups
}

// reloading is the part of a process that a reload changes.
type reloading struct {
	hangups Hangups
	// reread reads the settings from where they came at the start.
	reread func() (*Settings, error)
	level  *slog.LevelVar

	token string
	peers []string
	// secure has the certificate, if that comes from files.
	secure atomic.Pointer[tls.Config]
	// failed and pending are nil while there is nothing to warn of.
	failed, pending atomic.Pointer[messages.Warning]
}

func (r *reloading) warnings() []*messages.Warning {
	return slices.DeleteFunc([]*messages.Warning{r.failed.Load(), r.pending.Load()}, func(w *messages.Warning) bool { return w == nil })
}

// prepareReloads comes before any listener, since those keep the TLS config that they are given.
func (p *process) prepareReloads() error {
	r := &p.reloading
	r.token, r.peers = p.plan.http.Token, slices.Clone(p.plan.node.Network.Peers)
	if secure := p.plan.node.Network.TLS; p.settings.Network.TLSCert != "" {
		r.secure.Store(secure.Clone())
		secure.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return r.secure.Load().GetCertificate(hello)
		}
	}
	return nil
}

// reload changes nothing unless the new settings could start a node.
func (p *process) reload() {
	r := &p.reloading
	next, planned, err := p.replan()
	if err != nil {
		p.log.Error("the settings were not reloaded, and nothing has changed", "error", err)
		r.failed.Store(messages.Warnf("reload_failed", "the settings were not reloaded, and would not start the node: %v", err))
		return
	}
	r.failed.Store(nil)
	for _, caution := range next.cautions() {
		p.log.Warn(caution)
	}

	var applied []string
	live := map[string]bool{}
	for _, part := range []struct {
		settings []string
		// possible is false if the change at hand takes a restart.
		possible bool
		apply    func(*Settings, plan) (changed bool)
	}{
		{[]string{"log-level"}, true, p.reloadLogLevel},
		{[]string{"peer"}, true, p.reloadPeers},
		{[]string{"tls-cert", "tls-key"}, r.secure.Load() != nil && next.Network.TLSCert != "", p.reloadCertificate},
		// Without a token, all that a local proxy passes on is let in. A slip must not do that to a running node.
		{[]string{"http-token", "http-token-file"}, planned.http.Token != "" || r.token == "", p.reloadToken},
	} {
		for _, name := range part.settings {
			live[name] = part.possible
		}
		if part.possible && part.apply(next, planned) {
			applied = append(applied, part.settings[0])
		}
	}

	pending := slices.DeleteFunc(p.changedSinceStart(next, planned), func(name string) bool { return live[name] })
	if !live["http-token"] && !slices.ContainsFunc(pending, func(name string) bool { return strings.HasPrefix(name, "http-token") }) {
		pending = append(pending, "http-token") // it came by an earlier reload
	}
	for _, name := range pending {
		p.log.Warn("a changed setting needs a restart", "setting", name)
	}
	var warning *messages.Warning
	if len(pending) > 0 {
		warning = messages.Warnf("restart_needed", "changed settings wait for a restart: %s", strings.Join(pending, ", "))
	}
	r.pending.Store(warning)
	p.log.Info("reloaded the settings", "changed", strings.Join(applied, ","))
}

func (p *process) replan() (*Settings, plan, error) {
	if err := checkRereadable(p.settings.Config); err != nil {
		return nil, plan{}, err
	}
	next, err := p.reloading.reread()
	if err != nil {
		return nil, plan{}, err
	}
	for _, flag := range next.flags {
		if file, is := flag.Target.Interface().(textfile.Path); is && isStream(file) {
			return nil, plan{}, fmt.Errorf("%s: %w", flag.Name, checkRereadable(file))
		}
	}
	next.warnings = nil // they were logged at the start
	plan, err := next.plan(p.log)
	return next, plan, err
}

// checkRereadable refuses a file that would read as no settings at all, and so undo every one.
func checkRereadable(file textfile.Path) error {
	if isStream(file) {
		return fmt.Errorf("%s is not a regular file, so it cannot be read again", file)
	}
	if info, err := os.Stat(string(file)); err == nil && info.Size() == 0 {
		return fmt.Errorf("%s is empty, as one that is being written would be: if that is meant, put a comment in it", file)
	}
	return nil
}

// isStream reports a pipe or a terminal. To read one again could wait for ever, and hold up a stop.
func isStream(file textfile.Path) bool {
	info, err := os.Stat(string(file))
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// changedSinceStart names settings and never gives their values, since any may hold a secret.
func (p *process) changedSinceStart(next *Settings, plan plan) (names []string) {
	for i, flag := range p.settings.flags {
		if !reflect.DeepEqual(flag.Target.Interface(), next.flags[i].Target.Interface()) {
			names = append(names, flag.Name)
		}
	}
	// These also change with what a file holds.
	if !bytes.Equal(p.plan.mail.Key, plan.mail.Key) && reflect.DeepEqual(p.settings.Mail, next.Mail) {
		names = append(names, "mail-key-file or mail-password-file")
	}
	if p.plan.rln != nil && p.settings.RLN == next.RLN && p.plan.rln.URL != plan.rln.URL {
		names = append(names, "rln-rpc-url-file")
	}
	return names
}

func (p *process) reloadLogLevel(next *Settings, _ plan) bool {
	before := p.reloading.level.Level()
	p.reloading.level.Set(slog.Level(next.Node.LogLevel))
	return before != slog.Level(next.Node.LogLevel)
}

func (p *process) reloadCertificate(_ *Settings, plan plan) bool {
	before, _ := p.reloading.secure.Swap(plan.node.Network.TLS).GetCertificate(nil) // one from files never fails
	after, _ := plan.node.Network.TLS.GetCertificate(nil)
	return !slices.EqualFunc(before.Certificate, after.Certificate, bytes.Equal)
}

func (p *process) reloadToken(_ *Settings, plan plan) bool {
	if p.http == nil || plan.http.Token == p.reloading.token {
		return false
	}
	if err := p.http.SetToken(plan.http.Token); err != nil {
		p.reloadFailedIn("http-token", err)
		return false
	}
	p.reloading.token = plan.http.Token
	return true
}

// reloadPeers touches only what has changed in the settings, so a peer that was added by command stays.
// It adds first, so that a peer whose address has changed keeps its connection.
func (p *process) reloadPeers(_ *Settings, plan plan) bool {
	before, after := p.reloading.peers, plan.node.Network.Peers
	added := p.addPeers(without(after, before))
	for _, address := range without(before, after) {
		if err := p.node.RemovePeer(address); err != nil && messages.AsFailure(err).GetCode() != messages.Code_CODE_NOT_FOUND {
			p.reloadFailedIn("peer", err)
		}
	}
	added = p.addPeers(added) // again, since one may be another spelling of one that was removed
	p.reloading.peers = append(without(before, without(before, after)), added...)
	return !slices.Equal(before, p.reloading.peers)
}

func (p *process) addPeers(addresses []string) (added []string) {
	for _, address := range addresses {
		if err := p.node.AddPeer(address); err != nil {
			p.reloadFailedIn("peer", err)
		} else {
			added = append(added, address)
		}
	}
	return added
}

func without(all, some []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(one string) bool { return slices.Contains(some, one) })
}

func (p *process) reloadFailedIn(setting string, err error) {
	p.log.Error("a setting could not be reloaded", "setting", setting, "error", err)
	p.reloading.failed.Store(messages.Warnf("reload_failed", "%s could not be reloaded: %v", setting, err))
}
