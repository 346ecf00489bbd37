// SPDX-License-Identifier: GPL-2.0
/*
 * Test only: SPI controllers, I2C adapters and a GPIO chip for the kernel's real spidev, i2c-dev
 * and GPIO character devices to serve. Their traffic goes through /dev/fakeboard to bridge.py.
 */
#include <linux/completion.h>
#include <linux/delay.h>
#include <linux/gpio/driver.h>
#include <linux/i2c.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/spi/spi.h>
#include <linux/uaccess.h>
#include <linux/version.h>

enum { KIND_SPI, KIND_I2C, KIND_GPIO, KIND_POWER_LOSS };
enum { LEVEL_FLOATING, LEVEL_LOW, LEVEL_HIGH };

#define MAX_BYTES 4096
#define UNITS 2

/* One window, transaction or pin change. The bridge answers with an s32 status and any data. */
struct request {
	u8 kind, unit;
	u16 target;	/* chip select, address or line */
	u32 setting;	/* SPI: speed; I2C: bytes to read; GPIO: level */
	u32 mode;	/* SPI: mode, with bits per word in the top byte */
	u32 length;
	u8 data[MAX_BYTES];
};

static bool plugged;
module_param(plugged, bool, 0644);
MODULE_PARM_DESC(plugged, "let the buses bind");

static int stalled = -1;
module_param(stalled, int, 0644);
MODULE_PARM_DESC(stalled, "the SPI controller that hangs, uninterruptibly");

static DEFINE_MUTEX(one_at_a_time);
static DECLARE_COMPLETION(asked);
static DECLARE_COMPLETION(answered);
static struct request request;
static struct { s32 status; u8 data[MAX_BYTES]; } answer;
/* Every bind takes a new bus number, as a replugged USB bridge does. */
static int next_number = 10;
/* The bridge is frozen while the board sleeps, so it hears of this first when it thaws. */
static bool power_lost;

static int ask(u8 kind, u8 unit, u16 target, u32 setting, u32 mode,
	       const u8 *out, u32 out_length, u8 *in, u32 in_length)
{
	int status;

	if (out_length > MAX_BYTES || in_length > MAX_BYTES)
		return -EMSGSIZE;
	mutex_lock(&one_at_a_time);
	request.kind = kind;
	request.unit = unit;
	request.target = target;
	request.setting = setting;
	request.mode = mode;
	request.length = out_length;
	if (out)
		memcpy(request.data, out, out_length);
	complete(&asked);
	wait_for_completion(&answered);
	status = answer.status;
	if (in && !status)
		memcpy(in, answer.data, in_length);
	mutex_unlock(&one_at_a_time);
	return status;
}

static ssize_t bridge_read(struct file *file, char __user *to, size_t size, loff_t *position)
{
	static const u8 loss[offsetof(struct request, data)] = { KIND_POWER_LOSS };

	if (power_lost) {
		power_lost = false;
		return simple_read_from_buffer(to, size, &(loff_t){ 0 }, loss, sizeof(loss));
	}
	if (wait_for_completion_interruptible(&asked))
		return -ERESTARTSYS;
	size = min(size, offsetof(struct request, data) + request.length);
	return copy_to_user(to, &request, size) ? -EFAULT : size;
}

static ssize_t bridge_write(struct file *file, const char __user *from, size_t size,
			    loff_t *position)
{
	if (size > sizeof(answer) || copy_from_user(&answer, from, size))
		return -EFAULT;
	complete(&answered);
	return size;
}

static const struct file_operations bridge_operations = {
	.owner = THIS_MODULE,
	.read = bridge_read,
	.write = bridge_write,
};

static struct miscdevice bridge = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "fakeboard",
	.fops = &bridge_operations,
};

/* dh2228fv is a name that spidev binds by itself, as it does a board's stock spidev node. */
static const char *const spi_names[UNITS][2] = { { "dh2228fv", "el5225" }, { "el5625" } };

static int spi_message(struct spi_controller *controller, struct spi_message *message)
{
	int unit = to_platform_device(controller->dev.parent)->id;
	struct spi_device *spi = message->spi;
	/* The member became an array in Linux 6.8. Either way its first byte is the number. */
	u8 chip_select = *(u8 *)&spi->chip_select;
	struct spi_transfer *transfer =
		list_first_entry(&message->transfers, struct spi_transfer, transfer_list);
	int status = -EPROTO;

	while (READ_ONCE(stalled) == unit)
		msleep(20);
	/* Not every controller honours cs_change, so a message must be one whole window. */
	if (list_is_singular(&message->transfers) && !transfer->cs_change)
		status = ask(KIND_SPI, unit, chip_select, transfer->speed_hz,
			     spi->mode | transfer->bits_per_word << 24, transfer->tx_buf,
			     transfer->len, transfer->rx_buf, transfer->len);
	if (!status)
		message->actual_length = transfer->len;
	message->status = status;
	spi_finalize_current_message(controller);
	return 0;
}

static int spi_probe(struct platform_device *device)
{
	struct spi_controller *controller;
	int status, i;

	if (!plugged)
		return -ENODEV;
	controller = __devm_spi_alloc_controller(&device->dev, 0, false);
	if (!controller)
		return -ENOMEM;
	controller->bus_num = next_number++;
	controller->num_chipselect = 2;
	controller->mode_bits = SPI_CPOL | SPI_CPHA | SPI_LSB_FIRST;
	controller->transfer_one_message = spi_message;
	status = devm_spi_register_controller(&device->dev, controller);
	for (i = 0; !status && i < 2 && spi_names[device->id][i]; i++) {
		/* The daemon has to mend the mode, lower the fast clock and keep the slow one. */
		struct spi_board_info info = {
			.chip_select = i,
			.max_speed_hz = device->id ? 500000 : 20000000,
			.mode = SPI_MODE_3 | SPI_LSB_FIRST,
		};

		strscpy(info.modalias, spi_names[device->id][i], sizeof(info.modalias));
		if (!spi_new_device(controller, &info))
			status = -EINVAL;
	}
	return status;
}

static int i2c_unit(struct i2c_adapter *adapter)
{
	return to_platform_device(adapter->dev.parent)->id;
}

static int raw_transfer(struct i2c_adapter *adapter, struct i2c_msg *messages, int count)
{
	struct i2c_msg *read = count == 2 ? &messages[1] : NULL;
	int status;

	if (count > 2 || messages[0].flags & I2C_M_RD || (read && !(read->flags & I2C_M_RD)))
		return -EPROTO;
	status = ask(KIND_I2C, i2c_unit(adapter), messages[0].addr, read ? read->len : 0, 0,
		     messages[0].buf, messages[0].len, read ? read->buf : NULL, read ? read->len : 0);
	return status ?: count;
}

static s32 smbus_transfer(struct i2c_adapter *adapter, u16 address, unsigned short flags,
			  char direction, u8 command, int size, union i2c_smbus_data *data)
{
	u8 out[1 + I2C_SMBUS_BLOCK_MAX] = { command };
	u8 length;

	if (size != I2C_SMBUS_I2C_BLOCK_DATA)
		return -EOPNOTSUPP;
	length = data->block[0];
	if (direction == I2C_SMBUS_READ)
		return ask(KIND_I2C, i2c_unit(adapter), address, length, 0, out, 1,
			   data->block + 1, length);
	memcpy(out + 1, data->block + 1, length);
	return ask(KIND_I2C, i2c_unit(adapter), address, 0, 0, out, 1 + length, NULL, 0);
}

static u32 i2c_functions(struct i2c_adapter *adapter)
{
	return i2c_unit(adapter) ? I2C_FUNC_SMBUS_I2C_BLOCK : I2C_FUNC_I2C | I2C_FUNC_SMBUS_EMUL;
}

static const struct i2c_algorithm algorithms[UNITS] = {
	{ .master_xfer = raw_transfer, .functionality = i2c_functions },
	{ .smbus_xfer = smbus_transfer, .functionality = i2c_functions },
};

static void remove_adapter(void *adapter)
{
	i2c_del_adapter(adapter);
}

static int i2c_probe(struct platform_device *device)
{
	static const struct i2c_board_info chip = { I2C_BOARD_INFO("isl76534", 0x74) };
	struct i2c_adapter *adapter;
	int status;

	if (!plugged)
		return -ENODEV;
	adapter = devm_kzalloc(&device->dev, sizeof(*adapter), GFP_KERNEL);
	if (!adapter)
		return -ENOMEM;
	adapter->owner = THIS_MODULE;
	adapter->algo = &algorithms[device->id];
	adapter->dev.parent = &device->dev;
	adapter->nr = next_number++;
	strscpy(adapter->name, device->id ? "fakeboard smbus" : "fakeboard i2c", sizeof(adapter->name));
	status = i2c_add_numbered_adapter(adapter) ?:
		 devm_add_action_or_reset(&device->dev, remove_adapter, adapter);
	if (!status && device->id == 0)
		status = PTR_ERR_OR_ZERO(i2c_new_client_device(adapter, &chip));
	return status;
}

static const char *const line_names[] = {
	"PANEL_EN", "UPPER_OSC", "LOWER_SHDN", "TV_RESET", "TV_RD", "MIRROR_WP",
};

static int set_level(unsigned int line, u32 level)
{
	return ask(KIND_GPIO, 0, line, level, 0, NULL, 0, NULL, 0);
}

static int line_float(struct gpio_chip *chip, unsigned int line)
{
	return set_level(line, LEVEL_FLOATING);
}

static int line_drive(struct gpio_chip *chip, unsigned int line, int high)
{
	return set_level(line, high ? LEVEL_HIGH : LEVEL_LOW);
}

/* gpiolib lets no line float unless it can also be read. */
static int line_get(struct gpio_chip *chip, unsigned int line)
{
	return 0;
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 17, 0)
static void line_set(struct gpio_chip *chip, unsigned int line, int high)
{
	line_drive(chip, line, high);
}
#else
#define line_set line_drive
#endif

/* It has no free(), so a line keeps its level when the daemon lets go of it. */
static struct gpio_chip lines = {
	.label = "fakeboard",
	.owner = THIS_MODULE,
	.base = -1,
	.ngpio = ARRAY_SIZE(line_names),
	.names = line_names,
	.can_sleep = true,
	.direction_input = line_float,
	.direction_output = line_drive,
	.get = line_get,
	.set = line_set,
};

static int drop_rails(struct device *device)
{
	power_lost = true;
	return 0;
}

static const struct dev_pm_ops sleep_operations = { .suspend = drop_rails };

static struct platform_driver drivers[] = {
	{ .probe = spi_probe, .driver.name = "fakeboard-spi", .driver.pm = &sleep_operations },
	{ .probe = i2c_probe, .driver.name = "fakeboard-i2c" },
};

/* There is no exit: the module stays until the machine is switched off. */
static int __init fakeboard_init(void)
{
	int status = misc_register(&bridge) ?: gpiochip_add_data(&lines, NULL);
	int i, unit;

	for (i = 0; !status && i < ARRAY_SIZE(drivers); i++) {
		status = platform_driver_register(&drivers[i]);
		for (unit = 0; !status && unit < UNITS; unit++)
			status = PTR_ERR_OR_ZERO(
				platform_device_register_simple(drivers[i].driver.name, unit, NULL, 0));
	}
	return status;
}
module_init(fakeboard_init);

MODULE_DESCRIPTION("Buses that end in gammafs's chip models");
MODULE_LICENSE("GPL");
