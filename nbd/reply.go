package nbd

import "sync"

func (r *request) encodeSuccess(structured bool) {
	switch {
	case r.command == cmdBlockStatus: // The body is whole chunks.
	case r.command != cmdRead || !structured:
		r.head = appendSimpleReply(r.head, r.cookie, 0)
	case r.length == 0:
		r.head = appendChunk(r.head, r.cookie, chunkNone, 0, true)
	default:
		r.head = appendDataChunk(r.head, r.cookie, r.offset, len(r.body), true)
	}
}

func (r *request) encodeError(err error, structured bool) {
	r.body = nil
	if !structured {
		r.head = appendSimpleReply(r.head, r.cookie, errnoOf(err))
		return
	}
	message := wireText(err.Error(), maxMessage)
	r.head = appendChunk(r.head, r.cookie, chunkError, 6+len(message), true)
	r.head = be.AppendUint32(r.head, uint32(errnoOf(err)))
	r.head = be.AppendUint16(r.head, uint16(len(message)))
	r.head = append(r.head, message...)
}

func appendSimpleReply(b []byte, cookie uint64, errno Errno) []byte {
	b = be.AppendUint32(b, magicSimpleReply)
	b = be.AppendUint32(b, uint32(errno))
	return be.AppendUint64(b, cookie)
}

// appendDataChunk appends all of a chunk but its data.
func appendDataChunk(b []byte, cookie, offset uint64, length int, done bool) []byte {
	return be.AppendUint64(appendChunk(b, cookie, chunkData, 8+length, done), offset)
}

func appendChunk(b []byte, cookie uint64, kind uint16, length int, done bool) []byte {
	var flags uint16
	if done {
		flags = chunkDone
	}
	b = be.AppendUint32(b, magicChunk)
	b = be.AppendUint16(b, flags)
	b = be.AppendUint16(b, kind)
	b = be.AppendUint64(b, cookie)
	return be.AppendUint32(b, uint32(length))
}

// replies sends the replies of a connection with no goroutine of its own. A worker
// that finds nobody sending sends its reply, and then those that came meanwhile.
type replies struct {
	out    *vectorWriter
	sent   func(*request) // Is also called if the reply could not be sent.
	failed func(error)

	mu      sync.Mutex
	sending bool
	waiting []*request
	batch   []*request // The sender's own.
}

func (q *replies) send(r *request) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, r)
	if q.sending {
		return
	}
	q.sending = true
	for len(q.waiting) > 0 {
		q.batch, q.waiting = q.waiting, q.batch[:0]
		q.mu.Unlock()
		q.sendBatch()
		q.mu.Lock()
	}
	q.sending = false
}

func (q *replies) sendBatch() {
	for _, r := range q.batch {
		q.out.add(r.head)
		q.out.add(r.body)
	}
	if err := q.out.flush(); err != nil {
		q.failed(err)
	}
	for _, r := range q.batch {
		q.sent(r)
	}
}
