package nbd

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// maxContexts bounds the meta contexts of a connection, and so a reply to BLOCK_STATUS.
const maxContexts = 64

func (h *handshake) listContexts(ctx context.Context, data []byte) error {
	_, offered, queries, err := h.parseQueries(ctx, data)
	if err != nil {
		return err
	}
	for _, name := range offered {
		matches := func(query string) bool {
			return query == name || strings.HasSuffix(query, ":") && strings.HasPrefix(name, query)
		}
		if len(queries) == 0 || slices.ContainsFunc(queries, matches) {
			h.replyContext(0, name)
		}
	}
	h.reply(repAck, nil)
	return nil
}

func (h *handshake) setContexts(ctx context.Context, data []byte) error {
	h.contexts = nil // Even a refused selection replaces the one before it.
	if !h.structured {
		return refusal{repErrInvalid, "meta contexts need structured replies"}
	}
	export, offered, queries, err := h.parseQueries(ctx, data)
	if err != nil {
		return err
	}
	selected := slices.DeleteFunc(offered, func(name string) bool { return !slices.Contains(queries, name) })
	if len(selected) > maxContexts {
		return refusal{repErrTooBig, fmt.Sprintf("a connection has at most %d meta contexts", maxContexts)}
	}
	h.contexts, h.contextsOf = selected, export
	for id, name := range selected {
		h.replyContext(id, name)
	}
	h.reply(repAck, nil)
	return nil
}

// parseQueries returns the export that an option names, its contexts, and the queries.
func (h *handshake) parseQueries(ctx context.Context, data []byte) (name string, offered, queries []string, err error) {
	f := fields{rest: data}
	name = f.string()
	for n := f.uint32(); n > 0 && !f.short; n-- {
		queries = append(queries, f.string())
	}
	if !f.exact() {
		return "", nil, nil, errMalformed
	}
	export, err := h.describe(ctx, name)
	return name, append([]string{BaseAllocation}, export.Contexts...), queries, err
}

func (h *handshake) replyContext(id int, name string) {
	h.reply(repMetaContext, append(be.AppendUint32(nil, uint32(id)), name...))
}
