# Bash completion for gammafs. tools/completion.py fills these tables from the command's parsers, so
# that a Tab does not wait for Python to start.
#
#   _gammafs_default_mount       where the tree is, unless the user says otherwise
#   _gammafs_commands            the commands
#   _gammafs_options[COMMAND]    its options
#   _gammafs_counts[KEY]         how many values an option takes; KEY is "COMMAND OPTION"
#   _gammafs_values[KEY]         a kind of value, and then any words. In place of OPTION, the KEY of
#                                a positional argument has its number from 0, or "rest"
declare -g _gammafs_default_mount _gammafs_commands
declare -gA _gammafs_options _gammafs_counts _gammafs_values

# Sets `words`, and `at` to the index of the one under the cursor, which is cut off there.
# Bash splits words at = and : too, so pieces with no space between them are joined again.
_gammafs_split() {
    local line=$COMP_LINE index piece gap
    for index in "${!COMP_WORDS[@]}"; do
        piece=${COMP_WORDS[index]}
        gap=${line%%[![:space:]]*}
        line=${line#"$gap"}
        if ((index == COMP_CWORD)); then
            piece=${COMP_LINE:0:COMP_POINT}
            piece=${piece:${#COMP_LINE}-${#line}}
            # An empty word in the middle of the line leaves the next word its space.
            [[ ${COMP_WORDS[index]} ]] || line=$gap$line
        fi
        if ((index == 0)) || [[ $gap ]]; then words+=("$piece"); else words[-1]+=$piece; fi
        ((index != COMP_CWORD)) || at=$((${#words[@]} - 1))
        line=${line#"${COMP_WORDS[index]}"}
    done
}

# Prints the tree's path. Quotes, ~ and a leading variable are understood, and nothing is run.
_gammafs_mount() {
    local mount=${GAMMAFS_MOUNT:-$_gammafs_default_mount} index
    for index in "${!words[@]}"; do
        case ${words[index]} in
        --mount) mount=${words[index + 1]-} ;;
        --mount=*) mount=${words[index]#*=} ;;
        *) continue ;;
        esac
        mount=${mount//[\"\'\\]/}
        if [[ $mount =~ ^\$\{?([A-Za-z_][A-Za-z0-9_]*)\}?(.*) ]]; then
            mount=${!BASH_REMATCH[1]-}${BASH_REMATCH[2]}
        elif [[ $mount == \~ || $mount == \~/* ]]; then
            mount=$HOME${mount:1}
        fi
    done
    printf %s "$mount"
}

# Prints what the script $2 prints in the tree's folder $1. A request that a hung daemon has taken
# cannot be killed, so nothing here waits for the script to end.
_gammafs_look() {
    local found
    # shellcheck disable=SC2016
    read -r -t 2 -d '' found < <(
        exec timeout -s KILL 2 sh -c 'CDPATH= cd -- "$0" && '"$2" "$(_gammafs_mount)/$1"
    )
    printf %s "$found"
} 2>/dev/null

# Offers those of the words in $1 that continue `value`.
_gammafs_offer() {
    local word offered
    read -r -d '' -a offered <<<"$1"
    for word in "${offered[@]}"; do
        [[ $word == "$value"* ]] || continue
        COMPREPLY+=("$replaced${word#"$value"}")
        # More must follow, as in ca410:PORT or VCOM=512.
        [[ $word != *[:=] ]] || compopt -o nospace
    done
}

# Completes `value` as the entry $1 of _gammafs_values says.
_gammafs_value() {
    case ${1%% *} in
    choice) _gammafs_offer "${1#* }" ;;
    form) _gammafs_offer "${1#* }"; compopt -o default ;;
    label) _gammafs_offer "$(_gammafs_look by-label ls)" ;;
    simulated) _gammafs_offer "$(_gammafs_look sim 'ls -d */ | tr -d /')" ;;
    channel) _gammafs_offer "$(_gammafs_look "by-label/$label" 'sed s/$/=/ out_voltage*_label')" ;;
    program) _gammafs_offer "$(compgen -c -- "$value")"; compopt -o default ;;
    folder) compopt -o dirnames ;;
    *) compopt -o default ;;
    esac
}

_gammafs() {
    local words=() at=0
    COMPREPLY=()
    _gammafs_split
    local command=${words[1]-} value=${words[at]#[\"\']}
    # Readline replaces only the end of a word: what follows its last = or :, or an open quote.
    # $2 should be that, but after sudo it can be the word before.
    local replaced=${words[at]##*["$COMP_WORDBREAKS"]}
    if ((at == 1)); then
        if [[ $value == -* ]]; then
            _gammafs_offer "--help --version"
        else
            _gammafs_offer "$_gammafs_commands"
        fi
        return 0
    fi
    [[ $command && ${_gammafs_options[$command]-} ]] || return 0

    # What the words before the cursor leave open: an option's values, or a positional argument.
    local word option='' owed=0 position=0 label='' options_ended=''
    for word in "${words[@]:2:at-2}"; do
        if ((owed > 0)); then
            owed=$((owed - 1))
        elif [[ $word =~ ^[0-9\&]?[\<\>]+$ ]]; then
            option=$word owed=1
        elif [[ $word == -- && ! $options_ended ]]; then
            options_ended=yes
        elif [[ $word == -?* && ! $options_ended ]]; then
            option=$word owed=${_gammafs_counts[$command $word]-0}
        else
            case ${_gammafs_values[$command $position]-} in
            label) label=${word//[\"\']/} ;;
            program) options_ended=yes ;;
            esac
            position=$((position + 1))
        fi
    done

    local positional=${_gammafs_values[$command $position]-${_gammafs_values[$command rest]-}}
    if ((owed > 0)); then
        _gammafs_value "${_gammafs_values[$command $option]-file}"
    elif [[ $value == --*=* && ! $options_ended ]]; then
        option=${value%%=*} value=${value#*=}
        _gammafs_value "${_gammafs_values[$command $option]-file}"
    elif [[ ! $options_ended && ($value == -* || ! $positional) ]]; then
        _gammafs_offer "${_gammafs_options[$command]}"
    elif [[ $positional ]]; then
        _gammafs_value "$positional"
    fi
    return 0
}

complete -F _gammafs gammafs
