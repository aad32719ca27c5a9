package health

import (
	"fmt"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// Crawling is the trouble of a disk that is far slower than the others and stays in service.
func Crawling(s *catalog.State, disk ids.Disk, write, usual time.Duration) Trouble {
	return Trouble{Problem: fmt.Sprintf("%s is far slower than the other disks: a write takes %v, and %v on them. "+
		"It is kept, because some volumes would have no redundancy without it\n"+
		"Check its device, and move its data with: kelpie disk drain %v",
		s.DescribeDisk(disk), write.Truncate(time.Millisecond), usual.Truncate(10*time.Microsecond), disk)}
}
