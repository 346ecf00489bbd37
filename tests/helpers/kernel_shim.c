/*
 * Stands in for spidev, i2c-dev and the GPIO character device at the system-call boundary.
 * Preloaded into the daemon, it answers their ioctls on any file, at once.
 *
 *   SHIM_LOG    a file that gets a line for each ioctl; with it, a node that is not empty hangs
 *   SHIM_FUNCS  the I2C adapter's functionality mask
 *   SHIM_NACK   the errno of an I2C NACK
 *   SHIM_DISK   a file; while it is not empty, every pwrite hangs
 *   SHIM_FALLOCATE  the errno of every posix_fallocate
 *   SHIM_MAX_HZ the SPI device's spi-max-frequency
 *   SHIM_OWNED  an I2C address that a kernel driver owns
 *
 * /dev/zero passes for a GPIO chip whose lines are named LINE0 to LINE15.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/gpio.h>
#include <linux/i2c-dev.h>
#include <linux/i2c.h>
#include <linux/spi/spidev.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define FILES 1024
#define BUFSIZ_BYTES 4096
#define ARM64_DMA_ALIGN 128

static int log_file = -1;
static const char *disk;
static uint8_t spi_mode[FILES], i2c_address[FILES], registers[128][32];
static unsigned gpio_line[FILES];

__attribute__((constructor)) static void start(void)
{
	disk = getenv("SHIM_DISK");
	if (getenv("SHIM_LOG"))
		log_file = open(getenv("SHIM_LOG"), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0644);
}

static long setting(const char *name, long otherwise)
{
	return getenv(name) ? strtol(getenv(name), NULL, 0) : otherwise;
}

static int fail(int number)
{
	errno = number;
	return -1;
}

static void say(const void *bytes, size_t count, const char *format, ...)
{
	char line[4096];
	va_list arguments;
	int at;

	if (log_file < 0)
		return;
	va_start(arguments, format);
	at = vsprintf(line, format, arguments);
	va_end(arguments);
	for (size_t i = 0; i < count; i++)
		at += sprintf(line + at, " %02X", ((const uint8_t *)bytes)[i]);
	line[at++] = '\n';
	if (write(log_file, line, at) != at)
		abort();
}

static int spi_message(struct spi_ioc_transfer *transfers, int count)
{
	int total = 0, padded = 0;

	for (int i = 0; i < count; i++)
		padded += (transfers[i].len + ARM64_DMA_ALIGN - 1) & -ARM64_DMA_ALIGN;
	if (padded > BUFSIZ_BYTES)
		return fail(EMSGSIZE);
	say(NULL, 0, "spi message %d", count);
	for (struct spi_ioc_transfer *t = transfers; t < transfers + count; t++) {
		uint8_t *tx = (uint8_t *)(uintptr_t)t->tx_buf, *rx = (uint8_t *)(uintptr_t)t->rx_buf;

		say(tx, t->len, "spi frame speed=%u bits=%u cs_change=%u:", t->speed_hz,
		    t->bits_per_word, t->cs_change);
		if (rx) {	/* one chip's SDO */
			memset(rx, 0, 2);
			memcpy(rx + 2, tx, t->len - 2);
		}
		total += t->len;
	}
	return total;
}

static int spi(int file, unsigned long request, void *argument)
{
	struct stat status;

	while (log_file >= 0 && !fstat(file, &status) && status.st_size)
		usleep(5000);
	if (_IOC_NR(request) == 0)
		return spi_message(argument, _IOC_SIZE(request) / sizeof(struct spi_ioc_transfer));
	if (request == SPI_IOC_WR_MODE) {
		spi_mode[file] = ~*(uint8_t *)argument;
		say(argument, 1, "spi mode");
	} else if (request == SPI_IOC_RD_MODE) {
		/* As another program might leave it: mode 3, LSB first, chip select active high. */
		*(uint8_t *)argument = spi_mode[file] ? ~spi_mode[file] :
				       SPI_MODE_3 | SPI_LSB_FIRST | SPI_CS_HIGH;
	} else if (request == SPI_IOC_RD_MAX_SPEED_HZ) {
		*(uint32_t *)argument = setting("SHIM_MAX_HZ", 0);
	} else if (_IOC_DIR(request) == _IOC_READ) {
		memset(argument, 0, _IOC_SIZE(request));
	}
	return 0;
}

/* Enough of an ISL76534 for read-back to work: its registers, and a recall to zeros. */
static int i2c_write(int address, int pointer, const uint8_t *data, int count)
{
	if (pointer == 0 && count && data[0] == 0x06) {
		memset(registers[address], 0, 32);
		return fail(setting("SHIM_NACK", ENXIO));
	}
	for (int i = 0; pointer && i < count; i++)
		registers[address][2 * pointer + i] = i % 2 ? data[i] : data[i] & 0x03;
	return 0;
}

static int i2c_raw(struct i2c_rdwr_ioctl_data *call)
{
	struct i2c_msg *first = call->msgs, *second = call->nmsgs > 1 ? first + 1 : NULL;

	if (!second) {
		say(first->buf, first->len, "i2c raw %02X flags=%d:", first->addr, first->flags);
		return i2c_write(first->addr, first->buf[0], first->buf + 1, first->len - 1) ?: 1;
	}
	say(first->buf, first->len, "i2c raw %02X flags=%d, then %02X flags=%d length=%d:",
	    first->addr, first->flags, second->addr, second->flags, second->len);
	memcpy(second->buf, registers[first->addr] + 2 * first->buf[0], second->len);
	return 2;
}

static int i2c_smbus(int address, struct i2c_smbus_ioctl_data *call)
{
	uint8_t *block = call->data->block;

	if (call->size != I2C_SMBUS_I2C_BLOCK_DATA)
		return fail(EOPNOTSUPP);
	if (call->read_write == I2C_SMBUS_WRITE) {
		say(block + 1, block[0], "i2c block write %02X: %02X", address, call->command);
		return i2c_write(address, call->command, block + 1, block[0]);
	}
	say(NULL, 0, "i2c block read %02X length=%d: %02X", address, block[0], call->command);
	memcpy(block + 1, registers[address] + 2 * call->command, block[0]);
	return 0;
}

static int i2c(int file, unsigned long request, void *argument)
{
	static unsigned long functions;

	switch (request) {
	case I2C_FUNCS:
		functions = *(unsigned long *)argument = setting("SHIM_FUNCS", I2C_FUNC_I2C);
		return 0;
	case I2C_SLAVE:
		i2c_address[file] = (uintptr_t)argument;
		return i2c_address[file] == setting("SHIM_OWNED", 0) ? fail(EBUSY) : 0;
	case I2C_RDWR:
		return functions & I2C_FUNC_I2C ? i2c_raw(argument) : fail(EOPNOTSUPP);
	case I2C_SMBUS:
		return i2c_smbus(i2c_address[file], argument);
	}
	say(NULL, 0, "i2c unexpected %#lx", request);
	return fail(ENOTTY);
}

static int gpio(int file, unsigned long request, void *argument)
{
	if (request == GPIO_GET_CHIPINFO_IOCTL) {
		*(struct gpiochip_info *)argument = (struct gpiochip_info){ "gpiochip0", "shim", 16 };
	} else if (request == GPIO_V2_GET_LINEINFO_IOCTL) {
		struct gpio_v2_line_info *info = argument;

		sprintf(info->name, "LINE%u", info->offset);
	} else if (request == GPIO_V2_GET_LINE_IOCTL) {
		struct gpio_v2_line_request *line = argument;
		uint64_t flags = line->config.flags, value = 0;

		for (unsigned i = 0; i < line->config.num_attrs; i++)
			if (line->config.attrs[i].attr.id == GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES)
				value = line->config.attrs[i].attr.values;
		line->fd = open("/dev/null", O_RDWR | O_CLOEXEC);
		gpio_line[line->fd] = line->offsets[0];
		say(NULL, 0, "gpio %u request%s%s%s%s value=%d", line->offsets[0],
		    flags & GPIO_V2_LINE_FLAG_OUTPUT ? " output" : "",
		    flags & GPIO_V2_LINE_FLAG_ACTIVE_LOW ? " active-low" : "",
		    flags & GPIO_V2_LINE_FLAG_OPEN_DRAIN ? " open-drain" : "",
		    flags & GPIO_V2_LINE_FLAG_OPEN_SOURCE ? " open-source" : "", (int)value);
	} else if (request == GPIO_V2_LINE_SET_VALUES_IOCTL) {
		say(NULL, 0, "gpio %u value=%d", gpio_line[file],
		    (int)((struct gpio_v2_line_values *)argument)->bits);
	} else {
		return fail(ENOTTY);
	}
	return 0;
}

int ioctl(int file, unsigned long request, ...)
{
	va_list arguments;
	void *argument;

	va_start(arguments, request);
	argument = va_arg(arguments, void *);
	va_end(arguments);
	request &= 0xFFFFFFFF;
	if (file >= 0 && file < FILES) {
		if (_IOC_TYPE(request) == SPI_IOC_MAGIC)
			return spi(file, request, argument);
		if (request >> 8 == I2C_SLAVE >> 8)
			return i2c(file, request, argument);
		if (_IOC_TYPE(request) == _IOC_TYPE(GPIO_GET_CHIPINFO_IOCTL))
			return gpio(file, request, argument);
	}
	return ((int (*)(int, unsigned long, void *))dlsym(RTLD_NEXT, "ioctl"))(file, request, argument);
}

ssize_t pwrite64(int file, const void *data, size_t size, off64_t offset)
{
	struct stat status;

	while (disk && !stat(disk, &status) && status.st_size)
		usleep(5000);
	return syscall(SYS_pwrite64, file, data, size, offset);
}

int posix_fallocate64(int file, off64_t offset, off64_t length)
{
	if (getenv("SHIM_FALLOCATE"))
		return setting("SHIM_FALLOCATE", 0);
	return syscall(SYS_fallocate, file, 0, offset, length) ? errno : 0;
}

/* libgpiod asks sysfs whether a node is a GPIO chip. */
char *realpath(const char *path, char *resolved)
{
	if (!strcmp(path, "/sys/dev/char/1:5/subsystem"))
		return resolved ? strcpy(resolved, "/sys/bus/gpio") : strdup("/sys/bus/gpio");
	return ((char *(*)(const char *, char *))dlvsym(RTLD_NEXT, "realpath", "GLIBC_2.3") ?:
		(char *(*)(const char *, char *))dlsym(RTLD_NEXT, "realpath"))(path, resolved);
}
