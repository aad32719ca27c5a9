package nbd

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

func (h *handshake) list(ctx context.Context, data []byte) error {
	if len(data) != 0 {
		return errMalformed
	}
	if err := h.listings.Acquire(ctx, 1); err != nil {
		return err
	}
	defer h.listings.Release(1)
	names, err := h.backend.List(ctx, h.peer)
	if err != nil {
		return refusalOf(err)
	}
	for _, name := range names {
		h.reply(repServer, appendString(nil, name))
	}
	h.reply(repAck, nil)
	return nil
}

func (h *handshake) exportName(ctx context.Context, name string) error {
	export, err := h.choose(ctx, name)
	if err != nil {
		return err
	}
	b := h.appendExport(nil, export)
	if h.padded {
		b = append(b, make([]byte, exportPadding)...)
	}
	_, err = h.out.Write(b)
	return err
}

// info answers INFO and GO, which differ only in whether the device stays open.
func (h *handshake) info(ctx context.Context, data []byte) error {
	f := fields{rest: data}
	name := f.string()
	var wanted []uint16
	for n := f.uint16(); n > 0 && !f.short; n-- {
		wanted = append(wanted, f.uint16())
	}
	if !f.exact() {
		return errMalformed
	}
	find := h.describe
	if h.option == optGo {
		find = h.choose
	}
	export, err := find(ctx, name)
	if err != nil {
		return err
	}
	h.replyInfo(infoExport, h.appendExport(nil, export))
	h.replyInfo(infoBlockSize, blockSizes(export))
	if slices.Contains(wanted, infoName) {
		h.replyInfo(infoName, []byte(name))
	}
	if slices.Contains(wanted, infoDescription) && export.Description != "" {
		h.replyInfo(infoDescription, []byte(wireText(export.Description, maxString)))
	}
	h.reply(repAck, nil)
	return nil
}

func (h *handshake) replyInfo(kind uint16, data []byte) {
	h.reply(repInfo, append(be.AppendUint16(nil, kind), data...))
}

func (h *handshake) appendExport(b []byte, export Export) []byte {
	flags := uint16(hasFlags | canFlush | canFUA | canCache)
	if export.ReadOnly {
		flags |= isReadOnly
	} else {
		flags |= canTrim | canZero | canFastZero
	}
	if export.MultiConn {
		flags |= canMultiConn
	}
	if h.structured {
		flags |= canDF // A read is always one chunk.
	}
	return be.AppendUint16(be.AppendUint64(b, uint64(export.Size)), flags)
}

func blockSizes(export Export) []byte {
	smallest := uint32(minBlock)
	if export.Size%minBlock != 0 {
		smallest = 1 // Or clients could not reach the last bytes.
	}
	return be.AppendUint32(be.AppendUint32(be.AppendUint32(nil, smallest), preferredBlock), maxPayload)
}

// choose opens the export that the connection will serve.
func (h *handshake) choose(ctx context.Context, name string) (Export, error) {
	device, err := h.open(ctx, name)
	if err != nil {
		return Export{}, err
	}
	h.device, h.export = device, device.Export()
	if r, ok := device.(Revocable); ok {
		r.OnRevoke(h.disconnect)
	}
	if name != h.contextsOf {
		h.contexts = nil
	}
	return h.export, nil
}

func (h *handshake) describe(ctx context.Context, name string) (Export, error) {
	device, err := h.open(ctx, name)
	if err != nil {
		return Export{}, err
	}
	defer h.closeDevice(device, true)
	return device.Export(), nil
}

func (h *handshake) open(ctx context.Context, name string) (Device, error) {
	if len(name) > maxString {
		return nil, refusal{repErrTooBig, fmt.Sprintf("an export's name has at most %d bytes", maxString)}
	}
	device, err := h.backend.Open(ctx, h.peer, name)
	if err != nil {
		return nil, refusalOf(err)
	}
	return device, nil
}

func (h *handshake) closeDevice(device Device, clean bool) {
	if err := device.Close(clean); err != nil {
		h.log.Warn("cannot close an NBD export", "error", err)
	}
}

// refusalOf turns an error of the Backend into what the client is told.
func refusalOf(err error) error {
	switch {
	case errors.Is(err, ErrDisconnect):
		return err
	case errors.Is(err, ErrPermission):
		return refusal{repErrPolicy, err.Error()}
	case errors.Is(err, ErrShutdown):
		return refusal{repErrShutdown, err.Error()}
	}
	return refusal{repErrUnknown, err.Error()}
}
