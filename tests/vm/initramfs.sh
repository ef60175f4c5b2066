#!/bin/sh
# Makes `vmlinuz` and `initramfs` in the folder of an unpacked kernel package.
set -eu
PATH=$PATH:/usr/sbin:/sbin
here=$(cd "$(dirname "$0")" && pwd)
cd "$1"
version=$(ls lib/modules)
cp "boot/vmlinuz-$version" vmlinuz
[ -e "lib/modules/$version/modules.dep" ] || depmod -b . "$version"

rm -rf tree
mkdir -p tree/bin tree/modules tree/etc
cp /bin/busybox tree/bin
cp "$here/init" "$here/tests.service" tree
# Numbered, so that each is loaded after those that it needs.
number=10
for module in $(modprobe -d . -S "$version" --show-depends -a virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
    xz -dcf "$module" >"tree/modules/$number.ko"
    number=$((number + 1))
done
for name in alternatives iproute2 ld.so.cache login.defs os-release protocols services; do
    [ ! -e "/etc/$name" ] || cp -a "/etc/$name" tree/etc
done
(cd tree && find . | cpio --quiet -o -H newc -R 0:0) >initramfs
