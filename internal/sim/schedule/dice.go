package schedule

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// dice are one goroutine's source of chance.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

// split returns dice for another goroutine.
func (d dice) split() dice { return newDice(d.Uint64()) }

// oneIn is true once in n times.
func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// between includes both ends.
func (d dice) between(least, most int) int { return least + d.IntN(most-least+1) }

// lapse favours no order of magnitude, since races come in all lengths.
func (d dice) lapse(least, most time.Duration) time.Duration {
	return time.Duration(float64(least) * math.Pow(float64(most)/float64(least), d.Float64()))
}

// pick returns the zero value if there is no choice.
func pick[T any](d dice, choices []T) (choice T) {
	if len(choices) > 0 {
		choice = choices[d.IntN(len(choices))]
	}
	return choice
}

// pickWeighted favours each choice by its weight.
func pickWeighted[T any](d dice, choices []T, weight func(T) int) T {
	var urn []T
	for _, choice := range choices {
		urn = append(urn, slices.Repeat([]T{choice}, weight(choice))...)
	}
	return pick(d, urn)
}
