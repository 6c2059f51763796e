#!/bin/sh
# Builds hosts as network namespaces on a bridge, runs a command beside them, and removes them.
#
# All of it lives in private network, mount and process namespaces. So it never touches this machine's network,
# and the kernel removes it when this script ends, however it ends.
set -eu
PATH=$PATH:/usr/sbin:/sbin

usage() {
    cat <<END
usage: $0 [--hosts N] [--mbit RATE] [--] COMMAND...

Runs COMMAND on the bridge, at 10.77.0.254. Host K, from 0, is \`ip netns exec hostK\`, at 10.77.0.(K+1).
By default there are 8 hosts, and each link carries 32 Mbit/s in each direction. Needs root.
END
}

refuse() {
    echo "error: $1" >&2
    exit 2
}

check_count() {
    case $2 in '' | 0* | *[!0-9]* | ???????*) ;; *) [ "$2" -gt "$3" ] || return 0 ;; esac
    refuse "$1 must be a whole number from 1 to $3, not '$2'"
}

build() {
    # `ip netns` keeps its names under /run, so the command gets an empty one of its own.
    mount -t tmpfs hosts /run
    ip link set lo up
    ip link add switch type bridge
    ip address add 10.77.0.254/24 dev switch
    ip link set switch up
    # The bucket holds 4 ms of traffic, enough to ride out a late timer, and the queue 50 ms.
    shape="root tbf rate ${mbit}mbit burst $((mbit * 500 + 3028)) latency 50ms"
    for k in $(seq 0 $((hosts - 1))); do
        ip netns add "host$k"
        ip link add "port$k" master switch up type veth peer name eth0 netns "host$k"
        printf '%s\n' "link set lo up" "address add 10.77.0.$((k + 1))/24 dev eth0" "link set eth0 up" |
            ip -netns "host$k" -batch -
        echo "qdisc add dev eth0 $shape" | tc -netns "host$k" -batch -
        echo "qdisc add dev port$k $shape" | tc -batch -
    done
}

hosts=8 mbit=32
while [ $# -gt 0 ]; do
    case $1 in
    --hosts) check_count "$1" "${2-}" 250 && hosts=$2 && shift ;;
    --mbit) check_count "$1" "${2-}" 100000 && mbit=$2 && shift ;;
    -h | --help) usage && exit ;;
    --) shift && break ;;
    -*) refuse "there is no option $1" ;;
    *) break ;;
    esac
    shift
done
[ $# -gt 0 ] || { usage >&2 && exit 2; }

# Only the copy that is started below is the first process of its namespace and has the variable.
if [ $$ -eq 1 ] && [ -n "${COFLOW_NAMESPACES_INSIDE-}" ]; then
    unset COFLOW_NAMESPACES_INSIDE
    build
    "$@"
    exit
fi

[ "$(id -u)" -eq 0 ] || refuse "network namespaces need root"
for program in ip tc unshare setpriv; do
    command -v $program >/dev/null || refuse "$program is missing: install iproute2 and util-linux"
done
# In the background, since a shell takes no signal while it waits for a command in the foreground.
exec 3<&0
COFLOW_NAMESPACES_INSIDE=1 env --default-signal=INT,QUIT setpriv --pdeathsig KILL \
    unshare --net --mount --pid --mount-proc --fork --kill-child \
    sh "$0" --hosts "$hosts" --mbit "$mbit" -- "$@" <&3 3<&- &
wait $!
