/* For LD_PRELOAD. The wall clock is an hour behind while the working folder has a file named "stepped". */
#define _GNU_SOURCE
#include <errno.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (syscall(SYS_clock_gettime, clock, time) != 0)
        return -1;
    int earlier_errno = errno;
    if ((clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE) && access("stepped", F_OK) == 0)
        time->tv_sec -= 3600;
    errno = earlier_errno;
    return 0;
}
