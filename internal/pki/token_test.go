package pki

import (
	"reflect"
	"regexp"
	"strings"
	"testing"
)

var sample = Token{
	Addresses:   []string{"10.0.0.1:7000", "[fd00::2]:7000"},
	Fingerprint: Fingerprint([]byte("authority")),
	Secret:      []byte("0123456789abcdef"),
}

func TestTokenIsOneWordThatReadsBack(t *testing.T) {
	text := sample.String()
	if !regexp.MustCompile(`^kelpie1_[a-z2-7]+$`).MatchString(text) {
		t.Errorf("%q is not one plain word", text)
	}
	if got, err := ParseToken(" \t" + text + "\r\n"); err != nil || !reflect.DeepEqual(got, sample) {
		t.Errorf("got %#v, %v", got, err)
	}
}

func TestEveryCutAndTypoIsCaught(t *testing.T) {
	text := sample.String()
	for i := len("kelpie1_"); i < len(text); i++ {
		damaged := []string{text[:i], text[:i] + text[i+1:]}
		for _, typo := range "abz27A0 " {
			if byte(typo) != text[i] {
				damaged = append(damaged, text[:i]+string(typo)+text[i+1:])
			}
		}
		for _, s := range damaged {
			_, err := ParseToken(s)
			wantError(t, err, "cut short or mistyped")
		}
	}
}

func TestOtherTextIsRefusedByName(t *testing.T) {
	for _, s := range []string{"", "kelpie", "10.0.0.1:7000", sample.String()[1:]} {
		_, err := ParseToken(s)
		wantError(t, err, "not a join token")
	}
	_, err := ParseToken(strings.Replace(sample.String(), "kelpie1", "kelpie2", 1))
	wantError(t, err, "has format 2")
}
