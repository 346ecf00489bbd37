# nooelint: oelint.var.mandatoryvar.HOMEPAGE, oelint.var.suggestedvar.BUGTRACKER, oelint.var.bbclassextend
SUMMARY = "Intersil TFT-LCD gamma chips as an IIO-style filesystem"
DESCRIPTION = "A FUSE daemon that sets and restores the gamma and VCOM voltages of a panel."
SECTION = "base"
CVE_PRODUCT = "gammafs"
# Until the project's owner chooses a licence.
LICENSE = "CLOSED"

# This needs Yocto wrynose or later, since meta-openembedded has no pyfuse3 before that.
#
# The project has no public address yet. Put its source beside this recipe, with the VERSION that
# is in the name of this file:
#   git archive --prefix=gammafs-VERSION/ -o files/gammafs-VERSION.tar.gz HEAD
SRC_URI = "file://${BP}.tar.gz"

inherit python_hatchling systemd update-rc.d useradd

# Without bytecode, start-up takes four times as long, and a read-only root cannot make any.
# The number is the optimisation level that plain python3 looks for.
INSTALL_WHEEL_COMPILE_BYTECODE = "--compile-bytecode=0"

INITSCRIPT_NAME = "gammafs"
INITSCRIPT_PARAMS = "start 01 2 3 4 5 . stop 90 0 1 6 ."

SYSTEMD_SERVICE:${PN} = "gammafs.service"

USERADD_PACKAGES = "${PN}"
GROUPADD_PARAM:${PN} = "--system gammafs"

do_install:append() {
    install -D -m 0644 ${S}/udev/99-gammafs.rules ${D}${nonarch_base_libdir}/udev/rules.d/99-gammafs.rules
    install -D -m 0644 ${S}/systemd/gammafs.service ${D}${systemd_system_unitdir}/gammafs.service
    install -D -m 0755 ${S}/init/gammafs ${D}${sysconfdir}/init.d/gammafs
    install -d ${D}${sysconfdir}/gammafs ${D}${localstatedir}/lib/gammafs
}

# python3-asyncio holds concurrent.futures. Tuning with a meter needs scipy, which these layers lack.
RDEPENDS:${PN} += "\
    fuse3-utils \
    ncurses-terminfo-base \
    python3-asyncio \
    python3-charset-normalizer \
    python3-compression \
    python3-core \
    python3-crypt \
    python3-ctypes \
    python3-curses \
    python3-datetime \
    python3-difflib \
    python3-email \
    python3-gpiod \
    python3-io \
    python3-json \
    python3-logging \
    python3-math \
    python3-mmap \
    python3-netclient \
    python3-numbers \
    python3-pickle \
    python3-pyfuse3 \
    python3-pyudev \
    python3-resource \
    python3-shell \
    python3-smbus2 \
    python3-spidev \
    python3-statistics \
    python3-stringold \
    python3-terminal \
    python3-threading \
    python3-tomllib \
    python3-trio \
    python3-unixadmin \
    python3-xml \
"

RRECOMMENDS:${PN} += "kernel-module-fuse kernel-module-i2c-dev kernel-module-spidev"
