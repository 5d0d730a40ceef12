//! How much memory the process may use.

use std::path::Path;
use std::sync::LazyLock;

use sysinfo::{MemoryRefreshKind, RefreshKind, System};

/// That of the machine, or of the container or job if that is less.
pub fn machine_memory() -> usize {
    static BYTES: LazyLock<u64> = LazyLock::new(|| {
        let system = System::new_with_specifics(
            RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram()),
        );
        let total = Some(system.total_memory())
            .filter(|&total| total > 0)
            .unwrap_or(4 << 30);
        let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        cgroup_limit(&groups, Path::new("/sys/fs/cgroup")).map_or(total, |limit| limit.min(total))
    });
    usize::try_from(*BYTES).unwrap_or(usize::MAX)
}

/// The lowest limit on the control groups that `groups` lists, as `/proc/self/cgroup` does, or on any above them.
pub fn cgroup_limit(groups: &str, root: &Path) -> Option<u64> {
    let lowest = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (root, files) = match controllers {
            "" => (root.to_owned(), &["memory.max", "memory.high"][..]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), &["memory.limit_in_bytes"][..])
            }
            _ => return None,
        };
        let above = Path::new(path.trim_start_matches('/')).ancestors();
        let files = above.flat_map(|group| {
            files
                .iter()
                .map(|file| root.join(group).join(file))
                .collect::<Vec<_>>()
        });
        files
            .filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok())
            .min()
    };
    groups.lines().filter_map(lowest).min()
}
