# The figures that scripts/fleets prints, each from one result.json.

def mean(figure): map(figure) | add / length;
def on($backend): map(select(.backend == $backend));
def each_size: .fleets | group_by(.vms)[];

def line($name; $value; $verdict):
  ($value * 100 | round / 100 | tostring) as $text
  | "  \($name)\(" " * (64 - ($name + $text | length)))\($text)  \($verdict)";
def figure($name; $value): line($name; $value; "");
def judge($name; $value; $met; $target): line($name; $value; "\(if $met then "met" else "MISSED" end): \($target)");
def at_most($name; $value; $target): judge($name; $value; $value <= $target; "at most \($target)");
def at_least($name; $value; $target): judge($name; $value; $value >= $target; "at least \($target)");

def failed: at_most("\(.[0].vms) failed"; map(.failed) | add; 0);
def fetched: at_most("\(.[0].vms) fetched, boots' worth"; [.[].gateways[]?.boots_worth] | max; 1.3);
def named($name): map(.vms = "\(.vms) \($name):");

def boot:
  each_size | named("VMs")
  | (on("thin") | mean(.boot_seconds.mean)) as $thin
  | (on("qcow2") | mean(.boot_seconds.mean)) as $qcow2
  | figure("\(.[0].vms) mean boot on thin clones, s"; $thin),
    figure("\(.[0].vms) mean boot on qcow2 overlays, s"; $qcow2),
    at_most("\(.[0].vms) thin / qcow2"; $thin / $qcow2; 1.1),
    figure("\(.[0].vms) mean shutdown on thin clones, s"; on("thin") | mean(.shutdown_seconds.mean)),
    fetched, failed;

def last_boot($backend): on($backend) | mean(.boot_seconds.max);

def thousand:
  each_size | named("replays")
  | figure("\(.[0].vms) clone on Kelpie, s"; on("thin") | mean(.clone_seconds)),
    figure("\(.[0].vms) last boot on thin clones, s"; last_boot("thin")),
    fetched, failed;

def replay:
  thousand,
  (each_size | named("replays")
   | figure("\(.[0].vms) last boot on Ceph RBD clones, s"; last_boot("rbd")),
     at_least("\(.[0].vms) times as fast as Ceph"; last_boot("rbd") / last_boot("thin"); 3));

def kept($neighbour; $target):
  [.fleets[].interference]
  | figure("4 KiB reads alone, IOPS"; mean(.alone.iops) | round),
    figure("4 KiB reads beside \($neighbour), IOPS"; mean(.shared.iops) | round),
    figure("that writer, MiB/s"; mean(.neighbours_shared.bytes_per_second) / 1048576),
    at_least("rate kept beside \($neighbour), %"; 100 * (1 - mean(.pressure)); $target);

def unlimited: kept("a writer flat out"; 50);
def limited: kept("a writer held to a tenth"; 80);
