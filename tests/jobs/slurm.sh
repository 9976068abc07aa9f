#!/bin/bash
# A one-node SLURM in the folder $1, which prints "up" and lasts until standard input closes.
# Run it as root in namespaces of its own, so that it has only loopback and leaves no process behind:
#   unshare --net --pid --fork --mount-proc --kill-child bash slurm.sh FOLDER
set -eu
cd "$1"
mkdir state spool
host=$(hostname -s)
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # SLURM resolves with AI_ADDRCONFIG, which needs a second address

cat >slurm.conf <<END
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$PWD/munge.sock
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1000
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherParams=OverMemoryKill
JobAcctGatherFrequency=task=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
MessageTimeout=4
KillWait=5
ReturnToService=0
NodeName=$host NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=compute Nodes=ALL Default=YES MaxTime=2-0 PriorityTier=1
PartitionName=urgent Nodes=ALL MaxTime=2-0 PriorityTier=2
END
export SLURM_CONF=$PWD/slurm.conf

mungekey --create --keyfile=munge.key
munged --force --socket="$PWD/munge.sock" --key-file="$PWD/munge.key" --pid-file="$PWD/munged.pid" \
    --log-file="$PWD/munged.log" --seed-file="$PWD/munged.seed"
slurmctld -c
slurmd
for _ in $(seq 300); do
    if [ "$(sinfo --noheader --partition=compute --format=%T)" = idle ]; then
        echo up
        cat >/dev/null
        exit
    fi
    sleep 0.2
done
tail slurmctld.log slurmd.log
exit 1
