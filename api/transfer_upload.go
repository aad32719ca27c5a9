package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

// undoPatience is how long an interrupted upload waits to hear its outcome.
const undoPatience = 10 * time.Second

// errAnswered stops an upload that the node no longer reads.
var errAnswered = errors.New("the node has answered")

// Upload is an operation that takes a Q and bytes, and answers with an R. The
// bytes must show by themselves whether they are whole.
type Upload[Q, R any] struct{ path string }

// String returns the upload's method and path.
func (u Upload[Q, R]) String() string { return http.MethodPost + " " + u.path }

// Call sends q to the client's node, and then what send writes. The context of
// send ends if the node refuses meanwhile. If send fails, Call still waits for the
// node, which by then has undone what it began.
func (u Upload[Q, R]) Call(ctx context.Context, c Client, q Q, send func(context.Context, io.Writer) error) (answer R, err error) {
	request, conn, err := c.beginTransfer(ctx, http.MethodPost, u.path, q)
	if err != nil {
		return answer, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now().Add(undoPatience)) })()
	sending, stop := context.WithCancelCause(ctx)
	body, feed := io.Pipe()
	request.Body, request.TransferEncoding = body, []string{"chunked"}

	var sendErr error
	var tasks sync.WaitGroup
	tasks.Go(func() { _ = request.Write(conn) }) // If it fails, the answer says why.
	tasks.Go(func() {
		sendErr = send(sending, feed)
		_ = feed.Close()
	})
	err = readAnswer(conn, request, &answer)
	stop(errAnswered)
	_ = conn.Close()
	tasks.Wait()

	switch refusal := new(Error); {
	case err == nil:
		return answer, nil
	case sendErr != nil && ctx.Err() != nil:
		return answer, context.Cause(ctx)
	case sendErr != nil && !errors.Is(sendErr, errAnswered) && !errors.Is(sendErr, io.ErrClosedPipe):
		return answer, sendErr
	case errors.As(err, &refusal):
		return answer, err
	case sendErr != nil:
		return answer, c.brokeOff(ctx, err)
	default:
		return answer, Errorf(NoAnswer, "the node at %s took all the data, and gave no answer: %v\n"+
			"The command may or may not have taken effect. See: kelpie volume list", c.Dir, err)
	}
}

func readAnswer(conn net.Conn, request *http.Request, answer any) error {
	response, err := http.ReadResponse(bufio.NewReader(conn), request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return refusalOf(response)
	}
	return json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(answer)
}
