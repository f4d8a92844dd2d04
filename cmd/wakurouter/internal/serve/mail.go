package serve

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/transport/mail"
)

type mailTopic mail.Topic

func (t *mailTopic) UnmarshalText(text []byte) (err error) {
	*t, err = mail.ParseTopic(strings.TrimSpace(string(text)))
	return err
}

func (t mailTopic) String() string { return "0x" + hex.EncodeToString(t[:]) }

// proofOfWork is the one setting that takes a fraction. Zero is off.
type proofOfWork float64

func (p *proofOfWork) UnmarshalText(text []byte) error {
	if *p = 0; isOff(string(text)) {
		return nil
	}
	value, err := strconv.ParseFloat(strings.TrimSpace(string(text)), 64)
	if err != nil || value < 0 || math.IsNaN(value) || math.IsInf(value, 0) {
		return fmt.Errorf("%.80q is not off or a number such as 0.002", text)
	}
	*p = proofOfWork(value)
	return nil
}

func (p proofOfWork) String() string {
	if p == 0 {
		return off
	}
	return strconv.FormatFloat(float64(p), 'f', -1, 64)
}

func (s *Settings) mailConfig() (mail.Config, error) {
	m := s.Mail
	config := mail.Config{
		Address:            string(m.Listen),
		TrustedProxies:     s.Network.proxies(),
		AllowUnencrypted:   m.AllowUnencrypted,
		MinPoW:             cmp.Or(float64(m.MinPoW), -1),
		MaxPeers:           int(m.MaxPeers.value),
		MaxPeersPerAddress: int(m.MaxPeersPerAddress.value),
		RequestRate:        float64(m.RequestRate.value),
		NoRateLimit:        s.Limits.RateLimit.off(),
		Bridge:             m.Bridge,
		BridgePubsubTopic:  string(m.BridgeTopic),
	}
	for _, topic := range m.Topic {
		config.Topics = append(config.Topics, topic)
	}
	switch {
	case m.Bridge && m.Listen == "":
		return config, errors.New("mail-bridge needs mail-listen")
	case m.Bridge && !slices.Contains(s.Cluster().Topics(), config.BridgePubsubTopic):
		return config, fmt.Errorf("mail-bridge-topic %q is not among the pubsub topics that the node serves", m.BridgeTopic)
	case m.Listen == "":
		return config, nil
	}
	var err error
	config.Key, err = m.symmetricKey()
	return config, err
}

func (m mailSettings) symmetricKey() ([]byte, error) {
	key, keyErr := textfile.Secret("mail-key", string(m.Key), m.KeyFile)
	password, passwordErr := textfile.Passphrase("mail-password", string(m.Password), m.PasswordFile)
	switch err := cmp.Or(keyErr, passwordErr); {
	case err != nil:
		return nil, err
	case key != "" && password != "":
		return nil, errors.New("the mailserver has both a key and a password: keep one")
	case password != "":
		return mail.KeyFromPassword(password), nil
	case key != "":
		parsed, err := mail.ParseKey(key)
		if err != nil {
			return nil, fmt.Errorf("mail-key: %w", err)
		}
		return parsed, nil
	}
	return nil, nil
}
