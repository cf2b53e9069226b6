//! The memory limit that a container runtime or systemd has put on this process.

use std::fs::read_to_string;
use std::path::Path;

/// Version 1 writes "no limit" as a number just under 2^63.
const LEAST_UNLIMITED: u64 = 1 << 60;

/// In bytes. `None` if there is no limit, or it cannot be read.
pub fn memory_limit() -> Option<u64> {
    lowest_limit(&read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

/// A limit on any group above ours holds too. And a container may see its own group as the top of
/// the mount, while `groups` still has the host's path to it.
fn lowest_limit(groups: &str, mount: &Path) -> Option<u64> {
    let hierarchies = groups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        match controllers {
            "" => Some((mount.to_owned(), path, "memory.max")),
            _ if controllers.split(',').any(|name| name == "memory") => {
                Some((mount.join("memory"), path, "memory.limit_in_bytes"))
            }
            _ => None,
        }
    });
    let files = hierarchies.flat_map(|(top, path, file)| {
        let groups = Path::new(path.trim_start_matches('/')).ancestors();
        groups.map(move |group| top.join(group).join(file))
    });
    let limits = files.filter_map(|file| read_to_string(file).ok()?.trim().parse().ok());
    limits.filter(|limit| (1..LEAST_UNLIMITED).contains(limit)).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{text}\n")).unwrap();
        }
        lowest_limit(groups, mount.path())
    }

    #[test]
    fn the_lowest_limit_above_this_process_is_found_in_either_version() {
        assert_eq!(limit("0::/\n", &[("memory.max", "1000")]), Some(1000));
        assert_eq!(limit("0::/\n", &[("memory.max", "max")]), None);
        let slice = [("a/memory.max", "700"), ("a/b:c/memory.max", "900"), ("d/memory.max", "1")];
        assert_eq!(limit("0::/a/b:c\n", &slice), Some(700));

        let docker = "5:cpu,cpuacct:/other\n4:memory:/docker/1f\n0::/\n";
        let top = "memory/memory.limit_in_bytes";
        assert_eq!(limit(docker, &[(top, "500")]), Some(500));
        assert_eq!(limit(docker, &[(top, "9223372036854771712")]), None);
        assert_eq!(limit(docker, &[("memory/other/memory.limit_in_bytes", "1")]), None);
    }
}
