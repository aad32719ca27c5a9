package logqueue

import (
	"context"
	"fmt"
	"log/slog"
	"reflect"
)

// handler puts records in a queue, on their way to out.
type handler struct {
	queue *Queue
	out   slog.Handler
}

func (h handler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.out.Enabled(ctx, level)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.queue, h.out.WithAttrs(attrs)}
}

func (h handler) WithGroup(name string) slog.Handler { return handler{h.queue, h.out.WithGroup(name)} }

func (h handler) Handle(_ context.Context, r slog.Record) error {
	queued := slog.NewRecord(r.Time, r.Level, r.Message, r.PC)
	for attr := range r.Attrs {
		queued.AddAttrs(slog.Attr{Key: attr.Key, Value: detach(attr.Value)})
	}
	h.queue.add(entry{h.out, queued})
	return nil
}

// detach returns a value that shares no memory with the caller, which may change
// that memory before the record is written.
func detach(v slog.Value) slog.Value {
	v = v.Resolve()
	if v.Kind() == slog.KindGroup {
		var attrs []slog.Attr
		for _, attr := range v.Group() {
			attrs = append(attrs, slog.Attr{Key: attr.Key, Value: detach(attr.Value)})
		}
		return slog.GroupValue(attrs...)
	}
	if v.Kind() != slog.KindAny {
		return v
	}
	switch reflect.ValueOf(v.Any()).Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Struct, reflect.Array:
		return slog.StringValue(fmt.Sprintf("%+v", v.Any()))
	default:
		return v
	}
}
