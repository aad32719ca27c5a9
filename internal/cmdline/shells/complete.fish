# Completes PROGRAM's command lines in fish.

function __PROGRAM_complete
    set -l words (commandline -opc)
    set -l typed (commandline -ct)
    set -l program (string replace -r '^~/' $HOME/ -- $words[1])
    command -q $program; or return
    set -l answer ($program __complete $words[2..] "$typed" 2>/dev/null)

    switch "$answer[1]"
        case files
            __fish_complete_path "$typed"
        case directories
            __fish_complete_directories "$typed"
        case words
            string join \n -- $answer[2..]
    end
end

complete -c PROGRAM -f -a '(__PROGRAM_complete)'
