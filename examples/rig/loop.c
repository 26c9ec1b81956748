/* The loop of a rig. It reads a line "t set_points... readings..." for each sample, and answers with the commands.
 * On a PLC or a microcontroller, a timer and the drivers of your hardware take the place of scanf and printf.
 * A driver that finds its sensor broken passes NAN. */

#include <stdio.h>

#include "controller.h"

static int read_values(float *values, int count)
{
    for (int i = 0; i < count; i++)
        if (scanf("%f", values + i) != 1) return 0;
    return 1;
}

int main(void)
{
    static float memory[CONTROLLER_MEMORY + 1]; /* zeros; C has no empty arrays, hence each + 1 */
    float t, set_points[CONTROLLER_SET_POINTS + 1], readings[CONTROLLER_READINGS], commands[CONTROLLER_COMMANDS];

    while (read_values(&t, 1) && read_values(set_points, CONTROLLER_SET_POINTS) &&
           read_values(readings, CONTROLLER_READINGS)) {
        controller_step(readings, t, set_points, memory, commands);
        for (int i = 0; i < CONTROLLER_COMMANDS; i++) printf("%.9g ", (double)commands[i]);
        printf("\n");
        fflush(stdout);
    }
    return 0;
}
