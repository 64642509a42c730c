/* A device built on libmodbus: `device tcp PORT` or `device rtu SERIAL_PORT`. */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    int tcp = strcmp(argv[1], "tcp") == 0;
    modbus_t *bus = tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[2])) : modbus_new_rtu(argv[2], 19200, 'N', 8, 1);
    modbus_mapping_t *memory = modbus_mapping_new(8, 8, 8, 2);
    memory->tab_input_bits[5] = 1;
    memory->tab_input_registers[0] = 13824;
    memory->tab_input_registers[1] = (uint16_t)-691;
    modbus_set_slave(bus, 1);
    int listener = tcp ? modbus_tcp_listen(bus, 1) : modbus_connect(bus);
    if (listener < 0) return 1;
    for (;;) {
        uint8_t request[MODBUS_MAX_ADU_LENGTH];
        int length;
        if (tcp && modbus_tcp_accept(bus, &listener) < 0) return 1;
        while ((length = modbus_receive(bus, request)) >= 0)
            if (length > 0) modbus_reply(bus, request, length, memory);
        if (tcp) modbus_close(bus);
        else if (errno == EIO || errno == ECONNRESET) return 1;
    }
}
